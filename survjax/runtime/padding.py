"""The sizes that arrays are padded to, so that similar jobs share a program."""

FEW_ELEMENTS = 2**14  # below this a call is mostly overhead


def padded_size(n: int, snug: bool = False) -> int:
    """The number of rows to pad to, so that data sets of similar size share a program.

    Small sizes double from 192, which leaves room around round numbers. Large and `snug` ones waste at most an eighth.
    """
    if n <= 12288 and not snug:
        return 192 << ((n - 1) // 192).bit_length()
    step = max(2 ** (n.bit_length() - 4), 32)
    return round_up(n, step)


def ceil_div(numerator: int, denominator: int) -> int:
    """The quotient, rounded up."""
    return -(-numerator // denominator)


def round_up(count: int, step: int) -> int:
    """The least multiple of `step` that holds so many."""
    return ceil_div(count, step) * step


def thinning(count: int, most: int) -> slice:
    """Every so many of `count` rows, so that at most `most` are left."""
    return slice(None, None, ceil_div(count, most))
