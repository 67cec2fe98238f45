"""Train one of the shipped networks.

python benchmarks/train.py beamspace                      # from scratch, as shipped
python benchmarks/train.py dafc --continue --seconds 600  # on from the shipped weights
python benchmarks/train.py dafc --paper-recipe            # 5 million scenes; use a GPU

To ship the result, move it to skdoa/neural/weights/.
"""

import argparse
import shlex
import sys

import skdoa
from skdoa.datasets import AnyArraySimulator, AnyULASimulator, Simulator

RECIPES = {
    "beamspace": (skdoa.BeamspaceDAFCEstimator, {"max_time": 6300, "batch_size": 96}),
    "any-array": (skdoa.AnyArrayEstimator, {"max_time": 4000, "scenes_per_epoch": 100_000}),
    "dafc": (skdoa.DAFCEstimator, {"max_time": 7320, "batch_size": 128}),
    "cnn": (skdoa.CNNEstimator, {"epochs": 104, "batch_size": 1000, "learning_rate": 3e-3}),
    "fc": (skdoa.FCEstimator, {"epochs": 104, "batch_size": 1000, "learning_rate": 3e-3}),
}
SIMULATORS = {"beamspace": AnyULASimulator, "any-array": AnyArraySimulator}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("name", choices=RECIPES)
    parser.add_argument("--output", help="default: NAME.skdoa")
    length = parser.add_mutually_exclusive_group()
    length.add_argument("--seconds", type=float, help="train for this long instead")
    length.add_argument("--epochs", type=int, help="or for this many, so that it can be paused")
    parser.add_argument("--learning-rate", type=float, help="the highest, instead of the recipe's")
    parser.add_argument("--batch-size", type=int, help="instead of the recipe's")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--checkpoints", default="checkpoints", help="a killed run resumes here")
    start = parser.add_mutually_exclusive_group()
    start.add_argument("--continue", dest="resume", action="store_true")
    start.add_argument("--paper-recipe", action="store_true")
    options = parser.parse_args()
    if options.paper_recipe and options.name in SIMULATORS:
        parser.error("the paper's recipe is for dafc, cnn and fc")

    network, recipe = RECIPES[options.name]
    estimator = network.paper_recipe() if options.paper_recipe else network(**recipe)
    estimator.set_params(random_state=options.seed, checkpoint_dir=options.checkpoints, verbose=1)
    if options.seconds or options.epochs:
        estimator.set_params(max_time=options.seconds, epochs=options.epochs)
    if options.resume:
        # Another seed, or the run would meet the scenes that it has already seen.
        last = skdoa.load_pretrained(options.name).training_record_
        seed = options.seed + last["seed"] + last["scenes_seen"]
        estimator.set_params(init=options.name, learning_rate=None, random_state=seed)
    if options.learning_rate:
        estimator.set_params(learning_rate=options.learning_rate)
    if options.batch_size:
        estimator.set_params(batch_size=options.batch_size)
    estimator.fit_simulator(SIMULATORS.get(options.name, Simulator)())

    estimator.training_record_["command"] = shlex.join(["python", *sys.argv])
    estimator.save(options.output or f"{options.name}.skdoa", half_precision=True)
    print(estimator.training_record_)


if __name__ == "__main__":
    main()
