"""Trains a PEFT LoRA adapter on the attractor alone, and merges it into the model.

Usage: python examples/finetune_lora.py MODEL DATA.jsonl OUTPUT_DIR
"""

import sys

import torch
from datasets import load_dataset
from peft import LoraConfig, get_peft_model
from transformers import AutoTokenizer, DataCollatorForLanguageModeling

from modeling_attractor import AttractorForCausalLM

source, data_file, output_dir = sys.argv[1:]
tokenizer = AutoTokenizer.from_pretrained(source)
adapter = LoraConfig(task_type="CAUSAL_LM", r=8, lora_dropout=0.05, target_modules=r".*attractor.*_proj")
model = get_peft_model(AttractorForCausalLM.from_pretrained(source), adapter).train()
optimizer = torch.optim.AdamW([weight for weight in model.parameters() if weight.requires_grad], lr=1e-2)
collate = DataCollatorForLanguageModeling(tokenizer, mlm=False)

for rows in load_dataset("json", data_files=data_file, split="train").shuffle(seed=0).iter(batch_size=8):
    model(**collate([tokenizer(text, truncation=True) for text in rows["text"]])).loss.backward()
    optimizer.step()
    optimizer.zero_grad()

model.merge_and_unload().save_pretrained(output_dir)
tokenizer.save_pretrained(output_dir)
