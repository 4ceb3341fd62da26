# These use the tools of the `lint` extra, so that a commit is judged as CI will judge it.
repos:
  - repo: local
    hooks:
      - {id: ruff, name: ruff, entry: ruff check --fix, language: system, types_or: [python, jupyter]}
      - {id: format, name: format, entry: ruff format, language: system, types_or: [python, jupyter]}
      - id: layers
        name: layers
        entry: lint-imports
        language: system
        files: ^qcodes_parity/
        pass_filenames: false
      - {id: mypy, name: mypy, entry: mypy, language: system, files: ^qcodes_parity/, pass_filenames: false}
