# This Accelerate configuration trains on the eight GPUs of one machine, in bfloat16:
#
#   TORCH_ELASTIC_SHUTDOWN_TIMEOUT=600 accelerate launch --config_file examples/launch/eight_gpus.yaml \
#       -m attractor_training 140m --output_dir runs/140m
#
# The variable gives a run that receives a signal 10 minutes to save a checkpoint. Without it, the launcher kills the
# run after 30 seconds.
compute_environment: LOCAL_MACHINE
distributed_type: MULTI_GPU
num_machines: 1
num_processes: 8
mixed_precision: bf16
use_cpu: false
