inputs:
- sea.nc
output: filled.nc
var: null
sea: null
land: null
region: null
period: null
select: null
min_quality: null
dynamics: true
no_dynamics: false
dynamics_grid: 128
quantity: null
periodic: null
seed: 0
device: cpu
plot: null
