"""Open a saved result of any kind, from any release."""

import warnings
from typing import Any

from mpecblp.api import storage
from mpecblp.api.fit import Fit
from mpecblp.api.posterior import Posterior, restored_posterior
from mpecblp.api.static_likelihood import StaticLikelihoodFit, restored_likelihood
from mpecblp.api.version_1 import migrated
from mpecblp.api.version_2 import with_surveys_and_pairs
from mpecblp.api.version_5 import has_outdated_errors, with_rule_and_kinds, with_tables_as_read
from mpecblp.blas import one_blas_thread
from mpecblp.data.source import MISREAD
from mpecblp.errors import ModelWarning, listed, noted, warn
from mpecblp.files import PathLike
from mpecblp.memory import MemoryLimitError
from mpecblp.reporting.archive import damaged, read_archive

_KINDS: dict[str, Any] = {
    "gmm": lambda prepared, content: Fit(storage.restored_fit(prepared, content)),
    "likelihood": restored_likelihood,
    "posterior": restored_posterior,
}


@one_blas_thread()
def load(path: PathLike) -> Fit | StaticLikelihoodFit | Posterior:
    """Read a fit or a posterior that its `save` wrote, in this release or any earlier one.

    Parameters
    ----------
    path
        The saved file. The original data are not needed.

    Examples
    --------
    >>> fit.save("cereal.blp")
    >>> blp.load("cereal.blp").params.equals(fit.params)
    True
    """
    version, content = read_archive(path)
    try:
        content, misread = migrated(content) if version == 1 else (content, [])
        content = with_surveys_and_pairs(content) if version < 3 else content
        content = with_tables_as_read(with_rule_and_kinds(content)) if version < 6 else content
        restored = _KINDS["gmm" if version < 5 else content["kind"]]
        with warnings.catch_warnings(), noted() as said:  # most were given with the fit
            warnings.simplefilter("ignore", ModelWarning)
            found: Fit | StaticLikelihoodFit | Posterior = restored(
                storage.restored_model(content), content
            )
    except MemoryLimitError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise damaged(path, error) from error
    if misread:
        warn(f"{MISREAD} {listed(misread)}. Fit the model again.")
    for text in said:
        if text.startswith(MISREAD):
            warn(f"{text} Fit the model again.")
    if version < 6 and has_outdated_errors(content):
        warn(
            "The release that made this fit could get the standard errors and tests of its "
            "moments in innovations or differences wrong. Fit the model again."
        )
    return found
