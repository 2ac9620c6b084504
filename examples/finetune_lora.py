"""Trains a LoRA adapter on the attractor alone with PEFT, and merges the adapter into the model.

    python examples/finetune_lora.py MODEL DATA.jsonl OUTPUT_DIR

The *attractor* is the small block that the model iterates to a fixed point. The *backbone*, the Transformer before it,
stays as it is. The training loop is plain PyTorch, and it goes through the data once.
"""

import argparse

import torch
from datasets import load_dataset
from peft import LoraConfig, get_peft_model
from transformers import AutoTokenizer, DataCollatorForLanguageModeling

from modeling_attractor import AttractorForCausalLM

parser = argparse.ArgumentParser(description="Fine-tune the attractor of a model with LoRA.")
parser.add_argument("model", help="the folder or Hub name of the model")
parser.add_argument("data_file", help='a JSON Lines file whose rows have a field "text"')
parser.add_argument("output_dir", help="the folder for the fine-tuned model")
arguments = parser.parse_args()

tokenizer = AutoTokenizer.from_pretrained(arguments.model)
base_model = AttractorForCausalLM.from_pretrained(arguments.model)

# The pattern selects the linear layers of the attractor. Without `target_modules`, the backbone's are adapted too.
lora_config = LoraConfig(task_type="CAUSAL_LM", r=8, lora_dropout=0.05, target_modules=r".*attractor.*_proj")
model = get_peft_model(base_model, lora_config)
model.train()

# This learning rate suits a tiny model. Lower it for a larger one.
adapter_weights = [weight for weight in model.parameters() if weight.requires_grad]
optimizer = torch.optim.AdamW(adapter_weights, lr=1e-2)

documents = load_dataset("json", data_files=arguments.data_file, split="train").shuffle(seed=0)
# The collator pads a batch, and adds the labels for predicting the next token.
collator = DataCollatorForLanguageModeling(tokenizer, mlm=False)

for rows in documents.iter(batch_size=8):
    batch = collator([tokenizer(text, truncation=True) for text in rows["text"]])
    loss = model(**batch).loss
    loss.backward()
    optimizer.step()
    optimizer.zero_grad()

# The merged model is an ordinary Attractor model, which loads without PEFT.
merged_model = model.merge_and_unload()
merged_model.save_pretrained(arguments.output_dir)
tokenizer.save_pretrained(arguments.output_dir)
