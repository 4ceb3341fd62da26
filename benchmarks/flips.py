"""How many of a simulated chip's true flips each tracker lists as lasting flips."""

import argparse

from support.flip_scores import scores


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=30_000_000)
    for device in ("ideal", "published"):
        for name, (true, listed, found) in scores(device, parser.parse_args().samples).items():
            print(f"{device:10}{name:12} of {true} true flips: ", end="")
            print(f"lists {listed / true:.1%} as many, finds {found / true:.1%}")


if __name__ == "__main__":
    main()
