"""Fine-tunes an Attractor model with TRL's `SFTTrainer`.

    python examples/finetune_sft.py MODEL DATA.jsonl OUTPUT_DIR

This example needs the `finetune` extra: `pip install "modeling-attractor[finetune]"`.
"""

import argparse

import torch
from datasets import load_dataset
from transformers import AutoTokenizer, Trainer
from trl import SFTConfig, SFTTrainer

from modeling_attractor import AttractorForCausalLM


class SFTTrainerWithModelLoss(SFTTrainer):
    """This trainer minimizes the loss that the model returns, as `transformers.Trainer` does.

    Some Attractor models add penalties to the cross-entropy, such as one that helps their iteration to reach a fixed
    point. TRL computes a loss of its own that leaves those out, so such a model refuses to train with the plain
    `SFTTrainer`.
    """

    compute_loss = Trainer.compute_loss


parser = argparse.ArgumentParser(description="Fine-tune an Attractor model with TRL's SFTTrainer.")
parser.add_argument("model", help="the folder or Hub name of the model")
parser.add_argument("data_file", help='a JSON Lines file whose rows have "text", or "prompt" and "completion"')
parser.add_argument("output_dir", help="the folder for the fine-tuned model")
arguments = parser.parse_args()

model = AttractorForCausalLM.from_pretrained(arguments.model)
tokenizer = AutoTokenizer.from_pretrained(arguments.model)
dataset = load_dataset("json", data_files=arguments.data_file, split="train")

# These settings suit a quick trial on a tiny model. A larger model needs more steps and a lower learning rate.
training_arguments = SFTConfig(
    output_dir=arguments.output_dir,
    max_steps=20,
    learning_rate=1e-3,
    max_length=model.config.max_position_embeddings,
    bf16=torch.cuda.is_available(),
)
trainer = SFTTrainerWithModelLoss(model, training_arguments, train_dataset=dataset, processing_class=tokenizer)
trainer.train()
trainer.save_model()
