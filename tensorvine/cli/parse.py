import sys
from typing import Annotated

from typer import Argument, Option

from tensorvine.cli.options import Device, Encoding, ModelFolder, Overrides, SkipInvalid
from tensorvine.errors import UserError
from tensorvine.process import unwinding_on_sigterm
from tensorvine.treebank.files import STANDARD_STREAM, writing_text
from tensorvine.treebank.formats import Format


def parse(
    files: Annotated[
        list[str] | None, Argument(metavar="[FILE]...", help="Or folders; standard input if none.")
    ] = None,
    model: ModelFolder = None,
    given: Annotated[Format | None, Option("--from", help="Detected if left out.")] = None,
    output: Annotated[
        str, Option(metavar="FILE", help="- is standard output. With --ray, a folder.")
    ] = STANDARD_STREAM,
    probabilities: Annotated[
        bool, Option("--probabilities", help="Write each arc's probability to MISC.")
    ] = False,
    k_best: Annotated[
        int | None, Option("--k-best", metavar="N", help="Write each sentence's N best trees.")
    ] = None,
    keep_heads: Annotated[
        bool, Option("--keep-heads", help="Keep the input's heads, and predict the rest.")
    ] = False,
    device: Device = "auto",
    overrides: Overrides = None,
    skip_invalid: SkipInvalid = False,
    encoding: Encoding = None,
    ray: Annotated[
        str | None, Option("--ray", metavar="local|ADDRESS", help="Parse in shards, on Ray.")
    ] = None,
    workers: Annotated[
        int | None,
        Option(min=1, metavar="N", help="With --ray; one for each core or GPU if left out."),
    ] = None,
) -> None:
    """Parse sentences, and write them in their order."""
    from tensorvine.corpus import reader as corpus
    from tensorvine.inference import configs
    from tensorvine.inference import model as models
    from tensorvine.parsers.base import Request

    paths = files or [STANDARD_STREAM]
    request, changes = (
        Request(probabilities, k_best, keep_heads),
        configs.parse_overrides(overrides or []),
    )
    if ray is not None:
        from tensorvine.cluster import jobs as shard_jobs
        from tensorvine.cluster import ray_pool as ray_cluster

        cluster = ray_cluster.Cluster(ray, device, workers)
        with corpus.Reader(skip_invalid=skip_invalid, encoding=encoding) as reader:
            saved = models.read_model(model, changes)
            shard_jobs.parse(paths, output, saved, request, given, reader, cluster)
        return
    if workers is not None:
        raise UserError("--workers needs --ray")
    corpus.check_output(output, paths, skip_invalid=skip_invalid)
    loaded = models.load(model, device=device, overrides=changes)
    intake = loaded.intake(request, given)
    # A bar would be drawn into parses that go to the same terminal.
    bars = output != STANDARD_STREAM or not sys.stdout.isatty()
    with (
        unwinding_on_sigterm(),
        corpus.Reader(skip_invalid=skip_invalid, encoding=encoding, bars=bars) as reader,
        writing_text(output) as stream,
    ):
        for section in reader.sections(paths, "parsing", intake):
            stream.writelines(map(str.encode, loaded.written(section, request)))
        reader.say_fallbacks(loaded.counts)
        for name, figure in loaded.work_per_word().items():
            reader.say(f"{name.replace('_', ' ')}: {figure:,.2f}")
