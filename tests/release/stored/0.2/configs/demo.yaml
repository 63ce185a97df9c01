size: 32
images: 12
cloud: 0.8
seed: 0
output: null
device: cpu
plot: demo.png
threads: null
