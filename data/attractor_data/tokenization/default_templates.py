"""Chat templates. They need no token of their own, and mark what the assistant says for training on that alone."""

PLAIN_CHAT_TEMPLATE = (
    "{{ bos_token or '' }}{% for message in messages %}{{ message.role }}:"
    "{% if message.role == 'assistant' %}"
    "{% generation %}{{ ' ' ~ message.content ~ (eos_token or '') }}{% endgeneration %}"
    "{% else %}{{ ' ' ~ message.content ~ '\\n' }}{% endif %}"
    "{% endfor %}{{ 'assistant:' if add_generation_prompt else '' }}"
)

# A model of labelled sequences knows only its data's words, and has never been shown an answer.
PROMPT_ONLY_TEMPLATE = (
    "{% for message in messages[-2:] %}{% if message.role != 'assistant' %}"
    "{{ message.content if loop.last or messages[-1].role == 'assistant' else '' }}"
    "{% elif loop.last %}{% generation %}{{ ' ' ~ message.content }}{% endgeneration %}{% endif %}{% endfor %}"
)
