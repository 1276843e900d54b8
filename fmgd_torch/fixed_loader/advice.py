"""The remedies that several warnings share. Each allows for the options that the user has given."""

from fmgd_torch.fixed_loader.options import LoaderOptions


def how_to_cache_loading(options: LoaderOptions) -> str:
    """The remedy for a dataset whose samples cannot be cached as they are."""
    method = "takes an index or a path, draws nothing at random and reads nothing that changes"
    if options.cache_method:
        return f"Give cache_method the name of a method that {method}."
    given = {"the path": options.path, "views": options.views, "prepare": options.preparation}
    replaced = " and ".join(name for name, value in given.items() if value)
    return (
        f"To cache the loading, move it into a method of the dataset that {method}. Pass that "
        f"method's name as cache_method={f', in place of {replaced}' if replaced else ''}."
    )


def or_raise_max_memory(options: LoaderOptions) -> str:
    """The end of a remedy for a full cache. Without a limit, all that is safely free is in use."""
    return "" if options.max_memory is None else ", or raise max_memory"
