# The variable gives a signalled run 10 minutes to save, where torchrun would kill it after 30 seconds.
# TORCH_ELASTIC_SHUTDOWN_TIMEOUT=600 \
#     accelerate launch --config_file examples/launch/eight_gpus.yaml -m attractor_training 140m --output_dir runs/140m
compute_environment: LOCAL_MACHINE
distributed_type: MULTI_GPU
num_machines: 1
num_processes: 8
mixed_precision: bf16
use_cpu: false
