"""The part of the docstring that all the networks share."""

TRAINING_PARAMETERS = """\
    max_sources : int, default=8
        Width of a prediction.
    width : float, optional
        Factor on the size of every hidden layer. By default 1, or that of ``init``.
    init : str or path, optional
        A pretrained name or a saved file, whose weights training starts from.
    epochs : int, optional
        By default 30, or as many as ``max_time`` allows.
    max_time : float, optional
        Seconds of training. The schedules follow this budget or the epochs, whichever ends first.
    scenes_per_epoch : int, default=10000
        For `fit_simulator`.
    batch_size : int, default=64
        Scenes a step.
    optimizer : {"muon", "adam"}, default="muon"
        Muon trains the hidden matrices, and leaves the rest to Adam.
    learning_rate : float, optional
        The highest rate. The default suits the network, and is a fifth of that with ``init``.
    schedule : {"linear", "plateau", "constant"}, default="linear"
        Warm-up and linear decay; or a factor of 0.905 whenever the validation loss stalls.
    plateau_patience : int, default=10
        Epochs without progress that count as a stall.
    patience : int, optional
        Stop after this many epochs without progress, and keep the best weights.
    precision : {"auto", "bfloat16", "float32"}, default="auto"
        For training; "auto" is bfloat16 where the CPU has it. Predictions use float32.
    augment : bool, default=True
        Whether `fit` shuffles the snapshots, turns their phases and mirrors the scenes.
    checkpoint_dir : str or path, optional
        A run with the same parameters and data resumes from here. It removes only its own file.
    random_state : int, Generator or RandomState, optional
        Reproduces a run exactly, unless ``max_time`` sets its length.
    verbose : bool or "auto", default="auto"
        Whether to show progress on standard error; "auto" shows it on a terminal.

    Attributes
    ----------
    model_ : keras.Model
        The network. Its outputs are logits.
    grid_ : ndarray of shape (n_grid,)
        Degrees over which `spectrum` is given.
    history_ : dict of list
        "loss", "val_loss", "learning_rate", "scenes" and "seconds" after each epoch.
    training_record_ : dict
        The data, seed, recipe, scenes seen and time taken.
"""
