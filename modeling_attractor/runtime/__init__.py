"""The features that only the installed package has. They are not saved with a model, as the files one level up are.

fixed_point.py       The solver as a layer for any model, with the other `fixed_point_*` files and `gmres.py`.
backbone.py          `from_backbone`, which puts an attractor on a pretrained model.
backbone_probe.py    Finds out how a pretrained model ends, and checks that we reproduce it.
batching.py          Runs the language models under transformers' continuous batching.
paging.py            Shows that engine's paged cache to a model as an ordinary cache.
vllm_plugin/         Runs the language models in vLLM. Only vLLM imports it.
"""
