"""Count what JAX compiles, so that tests of waiting need no clock."""

from contextlib import contextmanager

import jax


@contextmanager
def compilations(event="backend_compile_duration"):
    """A list that gains the name of each program that is compiled."""
    names = []

    def listen(name, _, **details):
        if name.endswith(event):
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
