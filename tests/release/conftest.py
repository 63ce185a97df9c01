collect_ignore = ["write.py"]  # a script, which runs against the release
