from pathlib import Path


def find_file_ignore_underscores(file, folder):
    return next((own for own in Path(folder).iterdir() if own.name == file.replace("-", "_")), None)


def load_model_config(name):
    path = find_file_ignore_underscores(f"{name}.yaml", "models/config")
    return dict(line.split(": ") for line in path.read_text().splitlines()) if path else {}
