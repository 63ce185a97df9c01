"""Large states: the joint problem in all the states, without its matrices."""
