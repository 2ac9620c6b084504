"""Serves one language model by the OpenAI protocol, on top of transformers' server and its continuous batching.

`app.py` puts the parts together and listens. A request then goes through the files in this order:

1. `admission.py` checks the API key, waits for the body with `uploads.py`, and gives the request a place in the queue.
2. The endpoint's handler takes over: `text_completions.py`, `chat_completions.py` or `responses.py`. It validates the
   body with `request_fields.py` and `request_limits.py`. `chat_prompts.py` turns messages into token ids.
3. `handler.py`, the handlers' base class, makes a job (`jobs.py`) for each sequence to generate. `sampling.py` turns
   the temperature and the penalties into logits processors for it.
4. `engine.py` runs the job, usually in the batch (`batched_model.py`), and otherwise alone through `generate`.
   `model_hooks.py` counts the solver's iterations meanwhile, and stops a solve whose client has left.
5. `choices.py` turns the job's tokens into pieces of text, with `token_text.py` for log-probabilities. `replies.py`
   streams those pieces or joins them. For `/v1/responses`, transformers does this step, through `relay.py`.
   Reasoning and tool calls are parsed out of the text in the form that `response_templates.py` finds for the model.

Any step may raise a `Refusal` (`refusals.py`), which the client receives as an error in the protocol's form.
"""

from .app import serve

__all__ = ["serve"]
