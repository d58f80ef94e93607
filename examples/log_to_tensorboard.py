"""Sample under Lightning. Afterwards: tensorboard --logdir logs"""

import sys

import pytorch_lightning as pl

import torchbm as tb
from torchbm.lightning import SamplingModule, default_callbacks

h = tb.models.kagome(4 if "--quick" in sys.argv else 36, three_spin=0.1)
module = SamplingModule(h, 1 / 2.14122, "hidden-swendsen-wang", steps=1000)
trainer = pl.Trainer(
    max_epochs=1,
    logger=pl.loggers.TensorBoardLogger("logs", name="example"),
    callbacks=default_callbacks(),
    enable_checkpointing=False,
    enable_model_summary=False,
)
trainer.fit(module)
print(module.run)
