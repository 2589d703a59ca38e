"""For callbacks that behave differently on the workers."""

from distributed import get_worker


def on_a_worker():
    try:
        return bool(get_worker())
    except ValueError:
        return False
