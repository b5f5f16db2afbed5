"""UDPipe 1 as a peer: `python -m benchmarks.udpipe MODEL INPUT OUTPUT` tags and parses a file."""

import sys
from pathlib import Path

from ufal import udpipe

# One iteration each, as more do not change its speed. It predicts what we do: UPOS and XPOS.
_TAGGER = "iterations=1;use_lemma=0;provide_lemma=0;use_feats=0;provide_feats=0"
_PARSER = "iterations=1"


def train(treebank: Path, model: Path) -> None:
    reader, sentences = udpipe.InputFormat.newConlluInputFormat(), udpipe.Sentences()
    reader.setText(treebank.read_text(encoding="utf-8"))
    while reader.nextSentence(sentence := udpipe.Sentence()):
        sentences.append(sentence)
    error = udpipe.ProcessingError()
    options = udpipe.Trainer.NONE, _TAGGER, _PARSER, error
    trained = udpipe.Trainer.train("morphodita_parsito", sentences, udpipe.Sentences(), *options)
    if error.occurred():
        raise RuntimeError(error.message)
    model.parent.mkdir(parents=True, exist_ok=True)
    model.write_bytes(trained)


def parse(model: str, given: str, output: str) -> None:
    loaded, default = udpipe.Model.load(model), udpipe.Pipeline.DEFAULT
    pipeline = udpipe.Pipeline(loaded, "conllu", default, default, "conllu")
    parsed = pipeline.process(Path(given).read_text(encoding="utf-8"))
    Path(output).write_text(parsed, encoding="utf-8")


if __name__ == "__main__":
    parse(*sys.argv[1:])
