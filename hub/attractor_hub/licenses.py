"""Checks a licence against the identifiers that the Hub accepts in a model card.

Training checks `--license` before its first step, so that the Hub does not refuse the card when the run has ended.
"""

from modeling_attractor.extensions import did_you_mean

_IDENTIFIERS = """
afl-3.0 agpl-3.0 apache-2.0 apple-amlr apple-ascl artistic-2.0 bigcode-openrail-m bigscience-bloom-rail-1.0
bigscience-openrail-m bsd bsd-2-clause bsd-3-clause bsd-3-clause-clear bsl-1.0 c-uda cc cc-by-2.0 cc-by-2.5 cc-by-3.0
cc-by-4.0 cc-by-nc-2.0 cc-by-nc-3.0 cc-by-nc-4.0 cc-by-nc-nd-3.0 cc-by-nc-nd-4.0 cc-by-nc-sa-2.0 cc-by-nc-sa-3.0
cc-by-nc-sa-4.0 cc-by-nd-4.0 cc-by-sa-3.0 cc-by-sa-4.0 cc0-1.0 cdla-permissive-1.0 cdla-permissive-2.0 cdla-sharing-1.0
creativeml-openrail-m deepfloyd-if-license ecl-2.0 epl-1.0 epl-2.0 etalab-2.0 eupl-1.1 eupl-1.2
fair-noncommercial-research-license gemma gfdl gpl gpl-2.0 gpl-3.0 grok2-community h-research intel-research isc lgpl
lgpl-2.1 lgpl-3.0 lgpl-lr llama2 llama3 llama3.1 llama3.2 llama3.3 llama4 lppl-1.3c mit mpl-2.0 ms-pl ncsa odbl odc-by
ofl-1.1 open-mdw openmdw-1.0 openmdw-1.1 openrail openrail++ osl-3.0 other pddl postgresql unknown unlicense wtfpl zlib
""".split()


def license_identifier(name: str) -> str:
    """Returns a licence's identifier as the Hub spells it, in lower case and with hyphens for spaces.

    Args:
        name: The licence as the user wrote it, such as "Apache 2.0".

    Returns:
        The identifier, such as "apache-2.0".

    Raises:
        ValueError: If the Hub does not know the licence.
    """
    identifier = "-".join(name.lower().split())
    if identifier not in _IDENTIFIERS:
        raise ValueError(
            f"The Hub would refuse the licence {name!r}.{did_you_mean(identifier, _IDENTIFIERS)} "
            "Give an identifier such as mit or apache-2.0, or give other and edit the card."
        )
    return identifier
