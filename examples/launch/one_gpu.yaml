# This Accelerate configuration trains on one GPU, in bfloat16:
#
#   accelerate launch --config_file examples/launch/one_gpu.yaml -m attractor_training 140m --output_dir runs/140m
compute_environment: LOCAL_MACHINE
distributed_type: "NO"
num_machines: 1
num_processes: 1
mixed_precision: bf16
use_cpu: false
