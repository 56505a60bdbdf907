"""Published methods, as their papers give them. `docs/papers.md` lists the choices made here."""
