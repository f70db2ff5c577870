"""Train a precoder with Lightning."""

import json
import os
import warnings
from pathlib import Path
from typing import Any

from torchia.io.configs import find_config, read_config, require_small
from torchia.system.atomic import naming
from torchia.system.devices import choose_device


def main(argv: list[str]) -> None:
    """`LightningCLI` brings a parser of its own, so this takes the arguments unparsed."""
    from lightning.fabric.utilities.exceptions import MisconfigurationException

    try:
        _fit(argv)
    except MisconfigurationException as error:
        raise ValueError(error) from error


def _fit(argv: list[str]) -> None:
    from lightning.fabric.plugins.environments import ClusterEnvironment
    from lightning.pytorch.callbacks import ModelCheckpoint
    from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

    from torchia.experiments import ChannelDataModule, UnfoldingModule
    from torchia.experiments.launch import under_slurm
    from torchia.io.checkpoints import read_checkpoint

    class Fit(LightningCLI):
        def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
            parser.add_argument("--ckpt_path", help="resume from this checkpoint")
            parser.add_lightning_class_args(ModelCheckpoint, "checkpoint")
            parser.set_defaults({"checkpoint.filename": "last"})
            parser.set_defaults({"checkpoint.enable_version_counter": False})

        def before_instantiate_classes(self) -> None:
            if self.config.trainer.accelerator in ("gpu", "cuda"):
                choose_device("cuda")
            elif self.config.trainer.accelerator == "auto":  # never Apple's GPU: it lacks float64
                self.config.trainer.accelerator = choose_device("auto").type

        def instantiate_trainer(self, **overrides: Any) -> Any:
            given = self.config_init.trainer
            plugins = given.plugins if isinstance(given.plugins, list) else [given.plugins]
            plugins = [plugin for plugin in plugins if plugin is not None]
            if not any(isinstance(plugin, ClusterEnvironment) for plugin in plugins):
                overrides |= under_slurm(given.accelerator, given.devices, given.num_nodes)
                overrides["plugins"] += plugins
            return super().instantiate_trainer(**overrides)

    warnings.filterwarnings("ignore", "LightningCLI's args parameter")
    warnings.filterwarnings("ignore", ".*LeafSpec")  # Lightning uses a deprecated torch class
    cli = Fit(
        UnfoldingModule,
        ChannelDataModule,
        args=_with_configs_read(argv),
        run=False,
        seed_everything_default=0,
        auto_configure_optimizers=False,
        trainer_defaults={"max_epochs": 20, "default_root_dir": "runs", "log_every_n_steps": 10},
        parser_kwargs={"prog": "torchia fit", "description": __doc__, "exit_on_error": False},
    )
    if given := cli.config.model.precoder:
        cli.model.arguments = given.as_dict().get("init_args", {}) | given.get("dict_kwargs", {})
    if cli.config.ckpt_path is not None:
        read_checkpoint(cli.config.ckpt_path)
    with naming(cli.trainer.default_root_dir):
        cli.trainer.fit(
            cli.model, cli.datamodule, ckpt_path=cli.config.ckpt_path, weights_only=True
        )
    if cli.trainer.is_global_zero and cli.trainer.checkpoint_callback:
        print(f"checkpoint: {getattr(cli.trainer.checkpoint_callback, 'best_model_path', '')}")


def _with_configs_read(argv: list[str]) -> list[str]:
    """Replace each `--config` path by its content, so that configs are read as for a sweep."""
    words = [part for w in argv for part in (w.split("=", 1) if w.startswith("--config=") else [w])]
    for i, word in enumerate(words):
        if i and words[i - 1] in ("-c", "--config"):
            words[i] = _config_as_json(word)
        else:
            _require_small_values(word.partition("=")[2] if word.startswith("--") else word)
    return words


def _config_as_json(config: str) -> str:
    content = read_config(find_config(config))
    if "solvers" in content:
        raise ValueError(f"--config must be for training, but {config} is for torchia sweep")
    _require_small_values(content)
    return json.dumps(content, default=str)


def _require_small_values(value: Any, depth: int = 0) -> None:
    """Limit each string's size as YAML: Lightning parses strings again, and opens YAML paths."""
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            _require_small_values(item, depth)
    elif isinstance(value, str):
        require_small(value, f"the value {value[:20]!r}...")
        if value.endswith((".yaml", ".yml")) and os.path.isfile(value) and depth < 3:
            _require_small_values(read_config(Path(value)), depth + 1)
