"""Long statistical studies. `make studies` runs them all; `python -m studies.<name>` runs one."""
