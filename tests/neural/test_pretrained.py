import pytest

import skdoa
from skdoa.datasets import operating_point


def scenes_in_all(record):
    return record["scenes_seen"] + scenes_in_all(record.get("continued_from")) if record else 0


def test_shipped_dafc_beats_the_papers_other_networks():
    scenes = operating_point("count").sample(200, random_state=1)
    networks = [skdoa.load_pretrained(name) for name in ("dafc", "cnn", "fc")]
    dafc, *others = (network.score(scenes.X, scenes.y) for network in networks)
    assert dafc > max(0.8, *others)
    seen = [scenes_in_all(network.training_record_) for network in networks]
    assert seen[0] == min(seen)


@pytest.mark.parametrize(
    "params", [{"array": skdoa.ULA(8)}, {"array": skdoa.ULA(16, 0.4)}, {"grid": [-1, 0, 1]}]
)
def test_what_needs_retraining_is_refused(params):
    with pytest.raises(ValueError, match="serve only"):
        skdoa.load_pretrained("fc", **params)


def test_showing_a_network_makes_no_keras_model():
    network = skdoa.load_pretrained()
    assert "predict" in dir(network) and "threshold" in network._repr_html_()
    assert network._network._keras is None
