"""Results as pandas frames. pandas is no dependency, so it is imported only here, and only when it is asked for."""

from typing import Any

from orthofit.common.errors import OrthofitError


def make_frame(*arguments: Any, **options: Any) -> Any:
    try:
        import pandas as pd
    except ImportError as error:
        raise OrthofitError("to_frame() needs pandas: pip install pandas") from error
    return pd.DataFrame(*arguments, **options)
