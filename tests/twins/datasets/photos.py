"""PIL photos, the transform libraries' real steps, and the ways in which users customise those."""

from io import BytesIO

import numpy as np
import torch
from PIL import Image
from timm.data import create_transform
from timm.data import transforms as timm_steps
from torchvision import transforms as v1
from torchvision.transforms import v2

from tests.twins.datasets.steps import albumentations

SIDE = 12
NORMAL = {"mean": (0.5, 0.4, 0.25), "std": (0.5, 0.25, 0.5)}


def photo(value):
    """Red and green give each pixel's place, and so show the pose. Blue is the sample's value."""
    green, red = np.indices((SIDE, SIDE)) * 20
    blue = np.full_like(red, 20 + int(value) % 200)
    return Image.fromarray(np.stack([red, green, blue], axis=-1).astype(np.uint8))


def reopened(image):
    file = BytesIO()
    image.save(file, "PNG")
    return Image.open(file)


def conversion(library):
    if library is v1:
        return [v1.ToTensor(), v1.Normalize(**NORMAL)]
    return [v2.ToImage(), v2.ToDtype(torch.float32, scale=True), v2.Normalize(**NORMAL)]


def crop_and_flip(library):
    steps = [library.Resize(10), library.RandomCrop(8), library.RandomHorizontalFlip()]
    return library.Compose([*steps, *conversion(library)])


def flip_and_pad(library):
    steps = [library.RandomVerticalFlip(0.1), library.Pad(1, fill=(1, 2, 3))]
    return library.Compose([*steps, *conversion(library)])


def resized_crop(library):
    return library.Compose([library.RandomResizedCrop(8), *conversion(library)])


def converted_first(library):
    steps = [library.RandomCrop(8, padding=2, padding_mode="reflect"), library.CenterCrop(6)]
    return library.Compose([*conversion(library), *steps])


def choice(library):
    flips = [library.RandomHorizontalFlip(1), library.RandomVerticalFlip(1)]
    steps = [library.CenterCrop(8), library.RandomApply([library.RandomChoice(flips)], 0.2)]
    return library.Compose([*steps, *conversion(library)])


def timm_training(library):
    return create_transform(8, is_training=True, color_jitter=None)


def timm_conversion(library):
    return library.Compose([library.RandomHorizontalFlip(), timm_steps.ToTensor()])


def timm_among_others(library):
    steps = [library.RandomCrop(8), timm_steps.MaybeToTensor(), library.Normalize(**NORMAL)]
    return library.Compose(steps)


def textured(image):
    """The products overflow, which makes sharp edges in both directions."""
    return image * image.mT


def whole_crop(interpolation):
    """A random crop with one outcome, so that its pixels can be compared."""

    def pipeline(library):
        crop = library.RandomResizedCrop(16, (1, 1), (1, 1), v1.InterpolationMode(interpolation))
        return library.Compose([library.PILToTensor(), textured, crop])

    pipeline.__name__ = f"whole_crop({interpolation!r})"
    return pipeline


def untransformed(library):
    """Leaves the conversion to `collate_fn`."""


def validation(library):
    return library.Compose([library.Resize(10), library.CenterCrop(8), *conversion(library)])


def with_mask(library):
    return v2.Compose([v2.ToImage(), v2.RandomCrop(8), v2.RandomHorizontalFlip()])


def albumented(library, boxes=None):
    library = albumentations()
    steps = [library.Resize(24, 24, interpolation=0), library.RandomCrop(20, 20)]
    return library.Compose([*steps, library.HorizontalFlip(), library.ToTensorV2()], boxes, seed=0)


def albumented_with_box(library):
    return albumented(library, albumentations().BboxParams("pascal_voc"))


RANDOM = (
    *(crop_and_flip, flip_and_pad, resized_crop, converted_first, choice),
    *(timm_training, timm_conversion, timm_among_others),
)
WHOLE_CROPS = tuple(map(whole_crop, ("nearest", "bilinear", "bicubic")))
# These pipelines give the same pixels in every epoch.
STEADY = (validation, untransformed, *WHOLE_CROPS)
LIBRARIES = {"v1": v1, "v2": v2}


def halved(image):
    return image.point(lambda value: value // 2) if isinstance(image, Image.Image) else image / 2


def forward_hook(step, change):
    step.register_forward_hook(lambda module, inputs, output: change(output))


def forward_pre_hook(step, change):
    step.register_forward_pre_hook(lambda module, inputs: change(inputs[0]))


def patched_forward(step, change):
    forward = step.forward
    step.forward = lambda image: change(forward(image))


def subclass(step, change):
    class Custom(type(step)):
        """A library's step with a `forward` of the user's."""

        def forward(self, image):
            return change(super().forward(image))

    step.__class__ = Custom


CUSTOMISATIONS = (forward_hook, forward_pre_hook, patched_forward, subclass)
