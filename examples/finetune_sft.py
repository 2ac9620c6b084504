"""Supervised fine-tuning with TRL's `SFTTrainer`, on rows of "text", or of "prompt" and "completion".

Usage: python examples/finetune_sft.py MODEL DATA.jsonl OUTPUT_DIR
"""

import sys

import torch
from datasets import load_dataset
from transformers import AutoTokenizer, Trainer
from trl import SFTConfig, SFTTrainer

from modeling_attractor import AttractorForCausalLM


class WithTheModelsLoss(SFTTrainer):
    """Trains on the model's whole loss. A model with penalties refuses TRL's own, which leaves them out."""

    compute_loss = Trainer.compute_loss


source, data_file, output_dir = sys.argv[1:]
model = AttractorForCausalLM.from_pretrained(source)
settings = SFTConfig(
    output_dir,
    max_steps=20,
    learning_rate=1e-3,
    max_length=model.config.max_position_embeddings,
    bf16=torch.cuda.is_available(),
)
trainer = WithTheModelsLoss(
    model,
    settings,
    train_dataset=load_dataset("json", data_files=data_file, split="train"),
    processing_class=AutoTokenizer.from_pretrained(source),
)
trainer.train()
trainer.save_model()
