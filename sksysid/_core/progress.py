"""The progress bar of long loops."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

Report = Callable[[float | None], None]


def silent(objective: float | None) -> None:
    """Report nothing."""


@contextmanager
def progress(verbose: int, title: str, total: int | None = None) -> Iterator[Report]:
    """Yield a function to call once per step, with the objective if there is one."""
    if not verbose:
        yield silent
        return

    from tqdm.auto import tqdm

    with tqdm(desc=title, total=total) as bar:

        def report(objective: float | None) -> None:
            if objective is not None:
                bar.set_postfix(objective=f"{objective:.8g}", refresh=False)
            bar.update()

        yield report
