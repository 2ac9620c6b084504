# This Accelerate configuration trains on four nodes of eight GPUs each, in bfloat16. All nodes must see the same output
# folder. Run this command on each node, with that node's own RANK from 0 to 3:
#
#   TORCH_ELASTIC_SHUTDOWN_TIMEOUT=600 accelerate launch --config_file examples/launch/several_nodes.yaml \
#       --machine_rank RANK --main_process_ip ADDRESS_OF_NODE_0 -m attractor_training 770m --output_dir runs/770m
#
# The variable gives a run that receives a signal 10 minutes to save a checkpoint. Without it, the launcher kills the
# run after 30 seconds.
compute_environment: LOCAL_MACHINE
distributed_type: MULTI_GPU
num_machines: 4
num_processes: 32
main_process_port: 29500
rdzv_backend: static
same_network: true
mixed_precision: bf16
use_cpu: false
