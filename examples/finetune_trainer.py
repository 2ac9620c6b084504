"""Fine-tunes every weight with `transformers.Trainer`.

Usage: python examples/finetune_trainer.py MODEL DATA.jsonl OUTPUT_DIR
"""

import sys

from datasets import load_dataset
from transformers import AutoTokenizer, DataCollatorForLanguageModeling, Trainer, TrainingArguments

from modeling_attractor import AttractorForCausalLM

source, data_file, output_dir = sys.argv[1:]
model = AttractorForCausalLM.from_pretrained(source)
tokenizer = AutoTokenizer.from_pretrained(source)
documents = load_dataset("json", data_files=data_file, split="train")
encoded = documents.map(lambda rows: tokenizer(rows["text"], truncation=True), batched=True).train_test_split(
    0.1, seed=0
)

trainer = Trainer(
    model,
    TrainingArguments(output_dir, max_steps=20, learning_rate=1e-3, gradient_accumulation_steps=2),
    data_collator=DataCollatorForLanguageModeling(tokenizer, mlm=False),
    train_dataset=encoded["train"],
    eval_dataset=encoded["test"],
    processing_class=tokenizer,
)
trainer.train()
print(trainer.evaluate())
trainer.save_model()
