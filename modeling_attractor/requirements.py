"""What loading a saved model runs first, so that an old transformers gets this message and no obscure one."""

import transformers
from packaging.version import Version

_OLDEST_TRANSFORMERS = "5.27"

if Version(transformers.__version__).release < Version(_OLDEST_TRANSFORMERS).release:
    raise ImportError(
        f"Attractor models need transformers {_OLDEST_TRANSFORMERS} or later, and this is {transformers.__version__}. "
        f'Run: pip install --upgrade "transformers>={_OLDEST_TRANSFORMERS}"'
    )

from huggingface_hub.dataclasses import strict  # noqa: E402
from transformers import PreTrainedConfig  # noqa: E402

__all__ = ["PreTrainedConfig", "strict"]
