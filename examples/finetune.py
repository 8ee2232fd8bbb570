"""Fine-tuning a pretrained text encoder with the stock transformers Trainer.

python examples/finetune.py [MODEL]    # a name on the Hugging Face hub, or a folder
"""

import random
import sys
import tempfile

import torch
import transformers

from nltgcr_torch import NLTGCR

name = sys.argv[1] if len(sys.argv) > 1 else "sentence-transformers/all-MiniLM-L6-v2"
transformers.set_seed(0)
tokenizer = transformers.AutoTokenizer.from_pretrained(name)
model = transformers.AutoModelForSequenceClassification.from_pretrained(name, num_labels=2)


def reviews(words: list[list[str]], count: int) -> list[dict[str, object]]:
    """Made-up sentences, which stand in for your data set."""
    things, labels = ["film", "meal", "hotel", "book"], [i % 2 for i in range(count)]
    texts = [f"The {random.choice(things)} was {random.choice(words[y])}." for y in labels]
    return [dict(tokenizer(text), labels=y) for text, y in zip(texts, labels, strict=True)]


train = reviews([["bad", "awful", "poor", "boring"], ["good", "great", "lovely", "superb"]], 160)
test = reviews([["terrible", "dull", "horrible"], ["wonderful", "excellent", "fantastic"]], 40)

with tempfile.TemporaryDirectory() as folder:
    trainer = transformers.Trainer(
        model,
        transformers.TrainingArguments(
            folder, num_train_epochs=1.5, save_strategy="no", report_to=[]
        ),
        train_dataset=train,
        processing_class=tokenizer,
        optimizers=(NLTGCR(model.parameters()), None),  # Trainer's learning_rate is not used
    )
    trainer.train()
    predictions = trainer.predict(test)

guesses = torch.tensor(predictions.predictions).argmax(1)
accuracy = (guesses == torch.tensor(predictions.label_ids)).float().mean().item()
print(f"accuracy on words that it was not trained on: {accuracy:.0%}")
