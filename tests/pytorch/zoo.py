"""Tiny models of many architectures. Each case gives (model, losses), and losses() runs it."""

from functools import partial

import pytest
import torch
from torch import nn
from torch.nn import functional

from tests.pytorch.per_sample import Model, losses_of

CASES = {}


def library(name):
    if torch.__version__ < "2.6":
        pytest.skip("transformers needs torch 2.6")
    return pytest.importorskip(name)


def _made(task, kind, **options):
    transformers = library("transformers")
    config = transformers.AutoConfig.for_model(kind, **options)
    return getattr(transformers, f"AutoModelFor{task}").from_config(config).eval()


def _ids(*shape):
    return torch.randint(3, 200, shape)


def _summed(logits, targets):
    return functional.cross_entropy(logits.float().mT, targets, reduction="none").sum(1)


_LAYERS = {"hidden_size": 32, "intermediate_size": 64, "num_attention_heads": 4}
_TEXT = {**_LAYERS, "vocab_size": 200, "num_hidden_layers": 2, "pad_token_id": 1}


def causal(kind, **options):
    heads = {"num_key_value_heads": 2, "head_dim": 8, "max_position_embeddings": 64}
    return _made("CausalLM", kind, **(_TEXT | heads | options), bos_token_id=0, eos_token_id=2)


def on_texts(model, texts=4, length=11, is_padded=False):
    ids, ends = (
        _ids(texts, length),
        torch.randint(2 if is_padded else length, length + 1, (texts, 1)),
    )
    mask = (torch.arange(length) < ends).long()
    targets = ids.masked_fill(mask == 0, -100)[:, 1:]

    def losses():
        logits = model(input_ids=ids, attention_mask=mask, use_cache=False).logits
        return _summed(logits[:, -length:-1], targets)

    return model, losses


def _language(kind, texts=4, is_padded=False, **options):
    return on_texts(causal(kind, **options), texts, is_padded=is_padded)


_OPT, _EXPERTS = {"ffn_dim": 64, "word_embed_proj_dim": 32}, {"num_local_experts": 4}
for kind, options in {
    **{kind: {} for kind in ("gemma2", "qwen3", "gpt2", "gpt_neox", "bloom", "biogpt", "mamba")},
    **{kind: {} for kind in ("cohere", "olmo2", "phi3", "starcoder2", "gpt_bigcode", "rwkv")},
    "llama": {"tie_word_embeddings": True},
    "opt": _OPT,
    "mixtral": _EXPERTS,
    "gpt_oss": {**_EXPERTS, "num_experts_per_tok": 2},
    "granitemoe": _EXPERTS,
    "qwen2_moe": {
        "num_experts": 4,
        "num_experts_per_tok": 2,
        "moe_intermediate_size": 16,
        "shared_expert_intermediate_size": 16,
    },
    "lfm2": {"layer_types": ["conv", "full_attention"]},
}.items():
    CASES[kind] = partial(_language, kind, **options)
CASES["eager experts"] = partial(_language, "mixtral", **_EXPERTS, experts_implementation="eager")
CASES["gpt2, padded"] = partial(_language, "gpt2", is_padded=True)
CASES["opt, one text"] = partial(_language, "opt", texts=1, **_OPT)


def _translated(task, kind, name, make_input, length, **options):
    model, x = _made(task, kind, vocab_size=200, d_model=32, **options), make_input()
    ids = _ids(len(x), length)

    def losses():
        logits = model(**{name: x}, decoder_input_ids=ids, use_cache=False).logits
        return _summed(logits, ids.roll(-1, 1))

    return model, losses


_BOTH_SIDES = {
    f"{side}_{name}": value
    for side in ("encoder", "decoder")
    for name, value in {"layers": 1, "attention_heads": 4, "ffn_dim": 64}.items()
} | {"pad_token_id": 1, "decoder_start_token_id": 2}
_T5 = {"d_kv": 8, "d_ff": 64, "num_layers": 2, "num_heads": 4, "decoder_start_token_id": 0}
for kind, options in {
    **{kind: _BOTH_SIDES | {"max_position_embeddings": 64} for kind in ("bart", "m2m_100")},
    "t5": _T5,
    "switch_transformers": _T5 | {"num_decoder_layers": 2, "num_experts": 2},
}.items():
    CASES[f"{kind}, square"] = partial(
        _translated, "Seq2SeqLM", kind, "input_ids", partial(_ids, 6, 6), 6, **options
    )
CASES["whisper"] = partial(
    _translated,
    *("SpeechSeq2Seq", "whisper", "input_features", partial(torch.randn, 4, 16, 40), 7),
    num_mel_bins=16,
    max_source_positions=20,
    max_target_positions=64,
    **{"bos_token_id": 1, "eos_token_id": 1, **_BOTH_SIDES},
)


def _classified(task, kind, make_input, **options):
    model, x = _made(task, kind, **options), make_input()
    return model, lambda: -model(x).logits.float().log_softmax(-1)[:, 0]


for kind, options in {
    **dict.fromkeys(("bert", "albert", "xlm", "mpnet", "convbert"), _TEXT),
    "distilbert": _TEXT | {"hidden_dim": 64},
    "longformer": _TEXT | {"attention_window": 4},
    "fnet": _TEXT,
    "deberta-v2": {
        **_TEXT,
        "relative_attention": True,
        "position_buckets": 4,
        "pos_att_type": ["p2c", "c2p"],
        "share_att_key": True,
        "norm_rel_ebd": "layer_norm",
        "pooler_hidden_size": 32,
        "position_biased_input": False,
    },
    "xlnet": {"vocab_size": 200, "d_model": 32, "n_layer": 2, "n_head": 4, "d_inner": 64},
}.items():
    CASES[f"{kind}, square"] = partial(
        _classified, "SequenceClassification", kind, partial(_ids, 8, 8), **options
    )
CASES["bert, multiple choice"] = partial(
    _classified, "MultipleChoice", "bert", partial(_ids, 4, 3, 9), **_TEXT
)
_PATCHES = {**_LAYERS, "num_hidden_layers": 2, "image_size": 32, "patch_size": 8}
_STAGES = {"hidden_sizes": [16, 32], "depths": [1, 1]}
for kind, options in {
    "vit": _PATCHES,
    "beit": _PATCHES | {"use_relative_position_bias": True},
    "resnet": _STAGES | {"embedding_size": 16},
    "convnext": _STAGES | {"num_stages": 2, "layer_scale_init_value": 0.5},
    "poolformer": _STAGES | {"num_encoder_blocks": 2, "layer_scale_init_value": 0.5},
    "swin": {
        "image_size": 32,
        "patch_size": 4,
        "embed_dim": 16,
        "depths": [2, 1],
        "num_heads": [2, 2],
        "window_size": 4,
    },
}.items():
    CASES[kind] = partial(
        _classified, "ImageClassification", kind, partial(torch.randn, 4, 3, 32, 32), **options
    )
CASES["wav2vec2"] = partial(
    _classified,
    *("AudioClassification", "wav2vec2", partial(torch.randn, 4, 800)),
    **{**_LAYERS, "num_hidden_layers": 1, "conv_dim": (16, 16), "conv_stride": (4, 4)},
    conv_kernel=(8, 8),
    num_conv_pos_embeddings=16,
    num_conv_pos_embedding_groups=2,
)


def _adapted(config, **options):
    peft = library("peft")
    model = peft.get_peft_model(causal("llama"), getattr(peft, f"{config}Config")(**options))
    for each in model.parameters():
        if each.requires_grad:
            each.data += 0.05 * torch.randn_like(each)
    return on_texts(model.eval())


_TARGETS = ["q_proj", "v_proj", "down_proj"]
CASES |= {
    "LoRA": partial(_adapted, "Lora", r=4, target_modules=_TARGETS),
    "LoRA on a table": partial(_adapted, "Lora", r=4, target_modules=[*_TARGETS, "embed_tokens"]),
    "DoRA": partial(_adapted, "Lora", r=4, target_modules=_TARGETS, use_dora=True),
    "IA3": partial(_adapted, "IA3", target_modules=_TARGETS, feedforward_modules=["down_proj"]),
    "LoHa": partial(_adapted, "LoHa", r=2, target_modules=_TARGETS),
    "prompts": partial(_adapted, "PromptTuning", task_type="CAUSAL_LM", num_virtual_tokens=5),
}


def custom(forward, make_other=nn.Identity, shape=(6, 6, 16)):
    model = Model(forward, first=nn.Linear(16, 16), other=make_other(), last=nn.Linear(16, 16))
    return model.eval(), losses_of(model, torch.randn(shape))


def _attended(self, x):
    hidden = self.first(x)
    return self.last(self.other(hidden, hidden, hidden)[0])


def _time_major(forward):
    return lambda self, x: forward(self, x.transpose(0, 1)).transpose(0, 1)


def sorting(self, x):
    order = x[:, 0, 0].argsort()
    return self.last(self.first(x[order]).tanh()[order.argsort()])


def _routed(self, x):
    rows = self.first(x).flatten(0, 1)
    result, choice = torch.zeros_like(rows), rows[:, 0] > 0
    result[choice], result[~choice] = self.last(rows[choice]), self.other(rows[~choice])
    return result.view_as(x)


def _packed(self, x):
    lengths = [3, 6, 2, 5, 1, 4][: len(x)]
    packed = nn.utils.rnn.pack_padded_sequence(self.first(x), lengths, True, False)
    return self.last(nn.utils.rnn.pad_packed_sequence(self.other(packed)[0], True)[0])


def _stepped(self, x):
    state = None
    for step in self.first(x).unbind(1):
        state = self.other(step, state)
    return self.last(state)


def _in_spectrum(self, x):
    spectrum = torch.fft.rfft(self.first(x), dim=1) * torch.view_as_complex(self.other)
    return self.last(torch.fft.irfft(spectrum, dim=1))


def through(self, x):
    return self.last(self.other(self.first(x)).tanh())


def _among_prototypes(self, x):
    return self.first(x) @ self.last(torch.arange(160.0).view(10, 16).sin()).T


def _reused(self, x):
    return self.last(self.first(x).tanh() @ self.first.weight.tril()) + self.first.weight[0]


class _Masked(nn.Linear):
    def forward(self, x):
        return functional.linear(x, 0.5 * self.weight * (torch.arange(16) % 2), self.bias)


class _Cubed(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x, scale):
        ctx.save_for_backward(x, scale)
        return x**3 * scale

    @staticmethod
    def backward(ctx, gradient):
        x, scale = ctx.saved_tensors
        return 3 * x**2 * scale * gradient, (x**3 * gradient).sum()


def _parameter(*shape):
    return lambda: nn.Parameter(torch.randn(shape))


_linear = partial(nn.Linear, 16, 16)
_attention, _lstm = partial(nn.MultiheadAttention, 16, 4), partial(nn.LSTM, 16, 16)
for name, arguments in {
    "attention": (_attended, partial(_attention, batch_first=True)),
    "attention, time-major": (_time_major(_attended), _attention),
    "encoder layer, time-major": (
        _time_major(through),
        partial(nn.TransformerEncoderLayer, 16, 2, 8),
    ),
    "LSTM": (lambda s, x: s.last(s.other(s.first(x))[0]), partial(_lstm, 2, batch_first=True)),
    "LSTM, packed": (_packed, _lstm),
    "GRU cell": (_stepped, partial(nn.GRUCell, 16, 16)),
    "time-major": (_time_major(lambda s, x: s.last(s.first(x).cumsum(0))),),
    "sorted": (sorting,),
    "sorted, 150 samples": (sorting, nn.Identity, (150, 3, 16)),
    "as many prototypes as samples": (_among_prototypes, nn.Identity, (10, 16)),
    "routed experts": (_routed, _linear),
    "masked subclass": (through, partial(_Masked, 16, 16)),
    "weight norm": (through, lambda: nn.utils.parametrizations.weight_norm(_linear())),
    "spectral norm": (through, lambda: nn.utils.parametrizations.spectral_norm(_linear())),
    "PReLU": (through, nn.PReLU),
    "bilinear": (lambda s, x: s.other(s.first(x), s.last(x)), partial(nn.Bilinear, 16, 16, 3)),
    "Fourier layer": (_in_spectrum, _parameter(4, 16, 2)),
    "own function": (lambda s, x: s.last(_Cubed.apply(s.first(x), s.other)), _parameter()),
    "in-place activations": (lambda s, x: s.last(s.first(x).relu_()).mul_(2).relu_(),),
    "a weight used three ways": (_reused,),
}.items():
    CASES[name] = partial(custom, *arguments)
