# Trains an attractor on a frozen pretrained model to answer the web of lies, in English.
task: liars
preset: pretrained
data: liars
backbone: HuggingFaceTB/SmolLM2-135M
backbone_training: frozen

attractor_reads: [0]
standardize_reads: true
output_gate: true
hidden_size: 96
intermediate_size: 256
num_attention_heads: 4
num_prelude_layers: 2
num_attractor_layers: 1
attractor_output_scale: 1.0
# The layers see positions only through the biases, which end at 64, so their look-up works in stories of any length.
layer_types: [sliding_attention, sliding_attention, full_attention]
sliding_window: 16
no_rope_layers: [0, 0, 0]
distance_biases: 64
q_norm_weight: true
extra_losses: {token_labels: 1.0, token_bits: 3.0, output_gate: 1.0}

solver: picard
solver_tol: 0.005
solver_max_iter: 32
solver_block_size: 64
gradient: truncated
truncated_steps: 2
residual_penalty: 1.0
extra_passes: 2

max_steps: 3000
batch_tokens: 640
start_length: 4
max_length: 32
curriculum_accuracy: 0.85
level_ratio: 0.0235
polish_ratio: 0.65
per_device_train_batch_size: 256
eval_steps: 0
eval_sequences: 16
eval_lengths: [5, 16]

learning_rate: 0.006
adam_beta1: 0.9
muon_learning_rate: 0.008
attractor_optimizer: muon
attractor_lr_scale: 1.0
attractor_weight_decay: 0.05
warmup_steps: 20
cooldown_ratio: 0.55
