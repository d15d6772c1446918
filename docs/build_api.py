"""Build the API reference into site/."""

from pathlib import Path

import pdoc

import emdx

if __name__ == "__main__":
    # The public names load on first use, and pdoc reads only those that are there already.
    vars(emdx).update({name: getattr(emdx, name) for name in emdx.__all__})
    pdoc.render.configure(docformat="google", show_source=False)
    pdoc.pdoc("emdx", output_directory=Path("site"))
