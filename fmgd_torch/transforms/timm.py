"""timm's classes. Its pipelines consist mostly of torchvision's steps."""

from fmgd_torch.transforms.torchvision import to_tensor

MODULES = ("timm.data.transforms",)
# Only these timm classes are recognised. timm's `ToTensor` is left out because, unlike
# torchvision's, it does not rescale.
NAMES = ("MaybeToTensor",)
# A step is random if its class name contains one of these words.
RANDOM_WORDS = ("Rand", "AutoAugment", "AugMix")
TO_FLOAT = ("MaybeToTensor",)
BATCHED_STEPS = {"MaybeToTensor": to_tensor}
