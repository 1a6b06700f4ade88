"""Trains an MLP to turn fresh noise into the letters of a text, in float32."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from matplotlib.font_manager import findfont
from PIL import Image, ImageDraw, ImageFont
from torch import nn
from tqdm import trange

import torch_sdot as ts

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--text", default="SDOT")
parser.add_argument("--points", type=int, default=1024)
parser.add_argument("--steps", type=int, default=2000)
parser.add_argument("--logdir", type=Path, default=Path("runs/generator"))
args = parser.parse_args()

font = ImageFont.truetype(findfont("DejaVu Sans:bold"), 72)
page = Image.new("L", (round(font.getlength(args.text)) + 24, 96))
ImageDraw.Draw(page).text((12, 48), args.text, fill=255, font=font, anchor="lm")
aspect = page.width / page.height
loss_fn = ts.W2Loss(ts.ImageDensity(page, extent=(-aspect, aspect, -1, 1)))

torch.manual_seed(0)
hidden = [layer for _ in range(4) for layer in (nn.Linear(128, 128), nn.ReLU())]
generator = nn.Sequential(nn.Linear(2, 128), nn.ReLU(), *hidden, nn.Linear(128, 2))
optimizer = torch.optim.Adam(generator.parameters(), lr=3e-3)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.steps)
noise = torch.quasirandom.SobolEngine(2, scramble=True, seed=0)  # spares the loss sampling noise

with ts.TensorBoardLogger(args.logdir, picture_every=250) as logger:
    for step in (bar := trange(args.steps)):
        optimizer.zero_grad()
        loss = loss_fn(generator(8 * noise.draw(args.points) - 4))
        loss.backward()
        optimizer.step()
        schedule.step()
        logger.log(step, loss_fn, parameters=generator.parameters())
        bar.set_postfix(loss=f"{loss.item():.3e}", refresh=False)

with torch.no_grad():
    samples = generator(8 * noise.draw(8192) - 4)
figure, ax = plt.subplots(figsize=(9, 9 / aspect), layout="constrained")
ts.plot_plan(ts.transport(samples, loss_fn.density), ax, cells=False).set_axis_off()
figure.savefig(args.logdir / "final.png")
print(f"Wrote {args.logdir / 'final.png'}")
