"""The small pictures of a scan's report. They hold no text, which the page supplies."""

import base64
import io
import math

import numpy as np
from matplotlib import colormaps
from PIL import Image

_INK = "#3d8bd4"  # stands out on white and on black
_MOST_PIXELS = 30_000  # of one map


def _svg(body: str, width: int, height: int, box: tuple[float, float]) -> str:
    return (
        f'<svg width="{width}" height="{height}" viewBox="0 0 {box[0]} {box[1]}" role="img" '
        'preserveAspectRatio="none" style="display:block;max-width:100%;height:'
        f'{height}px;border-bottom:1px solid rgba(128,128,128,.45)">{body}</svg>'
    )


def bars(counts: np.ndarray, width: int = 160, height: int = 26) -> str:
    """A bar for each count. Any that is not zero can be seen."""
    tops = 100 * counts / (counts.max() or 1)
    path = "".join(f"M{i} 100h.88v-{max(t, 3):.0f}h-.88z" for i, t in enumerate(tops) if t > 0)
    return _svg(f'<path d="{path}" fill="{_INK}"/>', width, height, (len(counts), 100))


def line(values: np.ndarray, width: int = 220, height: int = 56) -> str:
    """The values in order. Where several share a pixel, the line spans their range."""
    starts = np.unique(np.linspace(0, len(values), width, endpoint=False).astype(np.int64))
    low, high = np.nanmin(values), np.nanmax(values)
    heights = 97 - 94 * (values - low) / (high - low or 1)
    spans = zip(np.fmin.reduceat(heights, starts), np.fmax.reduceat(heights, starts), strict=True)
    path, pen = "", "M"
    for place, (top, bottom) in enumerate(spans):
        if not np.isnan(top):
            path += f"{pen}{place + 0.5} {top:.0f}V{bottom:.0f}"
        pen = "M" if np.isnan(top) else "L"
    style = f'fill="none" stroke="{_INK}" stroke-linecap="round" vector-effect="non-scaling-stroke"'
    return _svg(f'<path d="{path}" {style}/>', width, height, (len(starts), 100))


def image(values: np.ndarray, low: float, high: float) -> tuple[str, int]:
    """A map coloured from `low` to `high`, over its scale, and its width. Gaps are clear."""
    step = math.ceil(max(math.sqrt(values.size / _MOST_PIXELS), max(values.shape) / 720))
    values = values[::step, ::step]
    colours = colormaps["viridis"].resampled(64)(np.arange(64), bytes=True)[:, :3]
    levels = np.rint(63 * np.clip((values - low) / (high - low or 1), 0, 1))
    picture = Image.fromarray(np.nan_to_num(levels, nan=64).astype(np.uint8))
    picture.putpalette([*colours.ravel().tolist(), 0, 0, 0])
    picture.save(file := io.BytesIO(), "PNG", transparency=64)
    aspect = values.shape[1] / values.shape[0]
    width = 440 if aspect > 4 else 220
    stops = ",".join(f"#{bytes(colour).hex()}" for colour in colours[::9])
    return (
        f'<img alt="map" src="data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}" '
        f'style="display:block;margin:0;width:100%;height:{np.clip(width / aspect, 48, 260):.0f}px;'
        'image-rendering:pixelated;background:rgba(128,128,128,.2)">'
        f'<div style="height:5px;margin-top:3px;background:linear-gradient(90deg,{stops})"></div>'
    ), width
