"""Defines the Jinja chat templates that are saved with a tokenizer that has none of its own.

They need no extra tokens. Each wraps what the assistant says in `{% generation %}`, so that training can count
only the answers in the loss.
"""

# This template writes a conversation as "<|bos|>user: Hi\nassistant: Hello<|eos|>". A prompt ends with "assistant:".
PLAIN_CHAT_TEMPLATE = (
    "{{ bos_token or '' }}"
    "{% for message in messages %}"
    "{{ message.role }}:"
    "{% if message.role == 'assistant' %}"
    "{% generation %}{{ ' ' ~ message.content ~ (eos_token or '') }}{% endgeneration %}"
    "{% else %}"
    "{{ ' ' ~ message.content ~ '\\n' }}"
    "{% endif %}"
    "{% endfor %}"
    "{{ 'assistant:' if add_generation_prompt else '' }}"
)

# This template is for a model that was trained on labelled sequences, such as the prompt "3 1-3 4-5" with the answer
# "1". Such a model knows only the words of its data, and has never been shown an earlier answer. So the template writes
# no roles and no history: only the last prompt, and then its answer if there is one, as in "3 1-3 4-5 1".
PROMPT_ONLY_TEMPLATE = (
    "{% for message in messages[-2:] %}"
    "{% if message.role != 'assistant' %}"
    "{{ message.content if loop.last or messages[-1].role == 'assistant' else '' }}"
    "{% elif loop.last %}"
    "{% generation %}{{ ' ' ~ message.content }}{% endgeneration %}"
    "{% endif %}"
    "{% endfor %}"
)
