"""Fine-tunes every weight of an Attractor model with `transformers.Trainer`.

    python examples/finetune_trainer.py MODEL DATA.jsonl OUTPUT_DIR

Nothing here is special to Attractor models. The model solves for its fixed point inside `forward`, and returns a loss.
"""

import argparse

from datasets import load_dataset
from transformers import AutoTokenizer, DataCollatorForLanguageModeling, Trainer, TrainingArguments

from modeling_attractor import AttractorForCausalLM

parser = argparse.ArgumentParser(description="Fine-tune an Attractor model with transformers' Trainer.")
parser.add_argument("model", help="the folder or Hub name of the model")
parser.add_argument("data_file", help='a JSON Lines file whose rows have a field "text"')
parser.add_argument("output_dir", help="the folder for the fine-tuned model")
arguments = parser.parse_args()

model = AttractorForCausalLM.from_pretrained(arguments.model)
tokenizer = AutoTokenizer.from_pretrained(arguments.model)

# Tokenize the documents, and hold out a tenth of them for validation.
documents = load_dataset("json", data_files=arguments.data_file, split="train")
tokenized_documents = documents.map(lambda rows: tokenizer(rows["text"], truncation=True), batched=True)
splits = tokenized_documents.train_test_split(test_size=0.1, seed=0)

# These settings suit a quick trial on a tiny model. A larger model needs more steps and a lower learning rate.
training_arguments = TrainingArguments(
    output_dir=arguments.output_dir,
    max_steps=20,
    learning_rate=1e-3,
    gradient_accumulation_steps=2,
)
trainer = Trainer(
    model,
    training_arguments,
    # The collator pads a batch, and adds the labels for predicting the next token.
    data_collator=DataCollatorForLanguageModeling(tokenizer, mlm=False),
    train_dataset=splits["train"],
    eval_dataset=splits["test"],
    processing_class=tokenizer,
)
trainer.train()
print(trainer.evaluate())
trainer.save_model()
