"""The table of models. It is data alone; `model_lookup.py` finds a name's row.

To update it, check each row against these sources and set `CHECKED_ON`. A figure that none gives is left out.

    openai 3.75          the names and shutdown dates in `types/shared/chat_model.py` and `responses_model.py`
    anthropic 2.25       the names in `types/model.py`, and `DEPRECATED_MODELS`
    pydantic-ai 2.82     `profiles/` and `providers/`: thinking, efforts, parameters and Claude's output limits
    genai-prices 0.4     contexts
    the makers' guides   the tokens of a picture, rounded up

A successor is a model of the same line and about the same price that is in service. It need not be the maker's advice.
"""

from dataclasses import replace
from datetime import date

from awp_celery.llm.facts import ModelFacts, PictureCost

CHECKED_ON = date(2026, 12, 24)

_LOW_TO_HIGH = ("low", "medium", "high")
_LOW_TO_XHIGH = (*_LOW_TO_HIGH, "xhigh")
_LOW_TO_MAX = (*_LOW_TO_XHIGH, "max")
_THINKER = ModelFacts(thinks="by_default")
# OpenAI counts a square as 1.2 tokens, and on its smallest models as up to 2.46. Its older ones count tiles.
_GPT_PICTURE = PictureCost(base=800, square_pixels=32, per_square=2.5)
_CLAUDE_PICTURE = PictureCost(base=100, square_pixels=27, most=4900)


def _ending(facts: ModelFacts, last_day: str, successor: str) -> ModelFacts:
    return replace(facts, last_day=date.fromisoformat(last_day), successor=successor)


# From GPT-5.4 on, Chat Completions refuses tools while the model reasons. It never served the -pro and -codex models.
_GPT_6 = ModelFacts(
    wire="responses",
    context=1_050_000,
    thinks="by_default",
    takes_sampling=False,
    efforts=_LOW_TO_MAX,
    picture_cost=_GPT_PICTURE,
)
_GPT_6_CAN_STOP = replace(_GPT_6, efforts=("none", *_LOW_TO_MAX))
_GPT_5_4 = replace(_GPT_6, thinks="when_asked", efforts=("none", *_LOW_TO_XHIGH))
_GPT_PRO = replace(_GPT_6, efforts=("medium", "high", "xhigh"))
_GPT_CODEX = replace(_GPT_6, context=400_000, efforts=None)
_GPT_5_2 = replace(_GPT_5_4, wire="chat", context=400_000)
_GPT_5 = replace(_GPT_5_2, thinks="by_default", efforts=("minimal", *_LOW_TO_HIGH))
_GPT_5_CHAT = replace(_GPT_5, context=None, efforts=("medium",))
_O_SERIES = replace(_GPT_5, context=200_000, efforts=_LOW_TO_HIGH)
_GPT_4 = ModelFacts(wire="chat", context=128_000, thinks="never", efforts=(), picture_cost=_GPT_PICTURE)
_GPT_4O_MINI = replace(_GPT_4, picture_cost=PictureCost(base=48_200, most=48_200))
_GPT_4_1 = replace(_GPT_4, context=1_000_000)

_OPENAI = {
    "gpt-6.3-astra": _GPT_6,
    "gpt-6.2-astra": _GPT_6,
    "gpt-6.2-sol": _GPT_6,
    "gpt-6.1-sol": _GPT_6,
    "gpt-6.1-terra": _GPT_6_CAN_STOP,
    "gpt-6-astra": _GPT_6,
    "gpt-6-sol": _GPT_6_CAN_STOP,
    "gpt-6-luna": _GPT_6_CAN_STOP,
    "gpt-5.6": _GPT_6_CAN_STOP,
    "gpt-5.6-sol": _GPT_6_CAN_STOP,
    "gpt-5.6-terra": _GPT_6_CAN_STOP,
    "gpt-5.6-luna": _GPT_6_CAN_STOP,
    "gpt-5.5": replace(_GPT_5_4, context=1_000_000, thinks="by_default"),
    "gpt-5.5-pro": replace(_GPT_PRO, context=1_000_000),
    "gpt-5.4": _GPT_5_4,
    "gpt-5.4-pro": _GPT_PRO,
    "gpt-5.4-mini": replace(_GPT_5_4, context=400_000),
    "gpt-5.4-nano": _ending(replace(_GPT_5_4, context=400_000), "2027-04-01", "gpt-6-luna"),
    "gpt-5.3-codex": replace(_GPT_5_4, context=400_000),
    "gpt-5.3-chat": _ending(_GPT_5_CHAT, "2026-08-10", "gpt-6.1-terra"),
    "gpt-5.2": _GPT_5_2,
    "gpt-5.2-pro": replace(_GPT_PRO, context=400_000),
    "gpt-5.2-codex": _GPT_CODEX,
    "gpt-5.2-chat": _ending(_GPT_5_CHAT, "2026-08-10", "gpt-6.1-terra"),
    "gpt-5.1": _ending(replace(_GPT_5_2, efforts=("none", *_LOW_TO_HIGH)), "2027-04-01", "gpt-6.2-sol"),
    "gpt-5.1-codex": _ending(_GPT_CODEX, "2026-07-23", "gpt-6.2-sol"),
    "gpt-5.1-chat": _ending(_GPT_5_CHAT, "2026-07-23", "gpt-6.1-terra"),
    "gpt-5": _ending(_GPT_5, "2026-12-11", "gpt-6.2-sol"),
    "gpt-5-mini": _ending(_GPT_5, "2026-12-11", "gpt-6.1-terra"),
    "gpt-5-nano": _ending(_GPT_5, "2026-12-11", "gpt-6-luna"),
    "gpt-5-pro": replace(_GPT_PRO, context=400_000, efforts=("high",)),
    "gpt-5-codex": _GPT_CODEX,
    "gpt-5-chat": _ending(replace(_GPT_4, context=None), "2026-07-23", "gpt-6.1-terra"),
    "o4-mini": _ending(_O_SERIES, "2026-10-23", "gpt-6.1-terra"),
    "o3": _ending(_O_SERIES, "2026-12-11", "gpt-6.2-sol"),
    "o3-pro": replace(_O_SERIES, wire="responses"),
    "o3-mini": _ending(_O_SERIES, "2026-10-23", "gpt-6.1-terra"),
    "o1": _ending(_O_SERIES, "2026-10-23", "gpt-6.2-sol"),
    "o1-pro": replace(_O_SERIES, wire="responses"),
    "o1-mini": _ending(replace(_O_SERIES, context=128_000), "2025-10-27", "gpt-6.1-terra"),
    "o1-preview": _ending(replace(_O_SERIES, context=128_000), "2025-07-28", "gpt-6.2-sol"),
    "gpt-4.1": _ending(_GPT_4_1, "2027-01-14", "gpt-6.1-terra"),
    "gpt-4.1-mini": _ending(_GPT_4_1, "2027-01-14", "gpt-6-luna"),
    "gpt-4.1-nano": _ending(_GPT_4_1, "2026-10-23", "gpt-6-luna"),
    "gpt-4o": _ending(_GPT_4, "2027-01-14", "gpt-6.1-terra"),
    "gpt-4o-2024-05-13": _ending(_GPT_4, "2026-10-23", "gpt-6.1-terra"),
    "gpt-4o-mini": _ending(_GPT_4O_MINI, "2027-01-14", "gpt-6-luna"),
    "chatgpt-4o": _ending(_GPT_4, "2026-02-17", "gpt-6.1-terra"),
    "gpt-4-turbo": _ending(_GPT_4, "2026-10-23", "gpt-6.1-terra"),
    "gpt-4-1106-preview": _ending(_GPT_4, "2026-10-23", "gpt-6.1-terra"),
    "gpt-4-0125-preview": _ending(_GPT_4, "2026-03-26", "gpt-6.1-terra"),
    "gpt-4-32k": _ending(replace(_GPT_4, context=32_000), "2025-06-06", "gpt-6.1-terra"),
    "gpt-4": _ending(replace(_GPT_4, context=8_192), "2026-10-23", "gpt-6.1-terra"),
    "gpt-3.5-turbo": _ending(replace(_GPT_4, context=16_385), "2026-10-23", "gpt-6-luna"),
}

_CLAUDE_5 = ModelFacts(
    wire="messages",
    context=1_000_000,
    output_limit=128_000,
    thinks="by_default",
    takes_sampling=False,
    efforts=_LOW_TO_MAX,
    caches_when_asked=True,
    picture_cost=_CLAUDE_PICTURE,
)
_CLAUDE_5_5 = replace(_CLAUDE_5, takes_forced_tool=False)
_CLAUDE_4_7 = replace(_CLAUDE_5, thinks="when_asked")
_CLAUDE_4_6 = replace(_CLAUDE_4_7, takes_sampling=True, efforts=(*_LOW_TO_HIGH, "max"))
_CLAUDE_4_5 = replace(_CLAUDE_4_6, context=200_000, output_limit=64_000, efforts=())
_CLAUDE_4 = replace(_CLAUDE_4_5, output_limit=None, takes_schema=False)
_CLAUDE_3 = replace(_CLAUDE_4, thinks="never")

_ANTHROPIC = {
    # The sources give little but the names of the two 5.6 models, so these have the facts of 5.5.
    "claude-opus-5-6": _CLAUDE_5_5,
    "claude-sonnet-5-6": _CLAUDE_5_5,
    "claude-opus-5-5": _CLAUDE_5_5,
    "claude-sonnet-5-5": _CLAUDE_5_5,
    "claude-haiku-5-5": _CLAUDE_5,
    "claude-fable-5-2": _CLAUDE_5_5,
    "claude-fable-5-1": _CLAUDE_5_5,
    "claude-fable-5": _CLAUDE_5,
    "claude-mythos-5-2": _CLAUDE_5_5,
    "claude-mythos-5-1": _CLAUDE_5_5,
    "claude-mythos-5": _CLAUDE_5,
    "claude-opus-5": _CLAUDE_5,
    "claude-sonnet-5": _CLAUDE_5,
    "claude-opus-4-8": _CLAUDE_4_7,
    "claude-opus-4-7": _CLAUDE_4_7,
    "claude-opus-4-6": _CLAUDE_4_6,
    "claude-sonnet-4-6": _CLAUDE_4_6,
    "claude-opus-4-5": _ending(replace(_CLAUDE_4_5, efforts=_LOW_TO_HIGH), "2027-01-22", "claude-opus-5-5"),
    "claude-sonnet-4-5": _ending(_CLAUDE_4_5, "2026-11-30", "claude-sonnet-5-5"),
    "claude-haiku-4-5": _CLAUDE_4_5,
    # Anthropic no longer lists these, and the sources have no dates for them. Other hosts may still serve them.
    "claude-opus-4-1": replace(_CLAUDE_4, takes_schema=True),
    "claude-opus-4-0": _CLAUDE_4,
    "claude-opus-4": _CLAUDE_4,
    "claude-sonnet-4-0": _CLAUDE_4,
    "claude-sonnet-4": _CLAUDE_4,
    "claude-3-7": _CLAUDE_4,
    "claude-3-5": _CLAUDE_3,
    "claude-3": _CLAUDE_3,
}

_GEMINI_4 = ModelFacts(context=1_048_576, thinks="by_default", efforts=_LOW_TO_HIGH)
_GEMINI_3 = ModelFacts(context=1_000_000, thinks="by_default")
_GEMINI_LITE = replace(_GEMINI_3, thinks="when_asked")

_GOOGLE = {
    "gemini-4-neon": replace(_GEMINI_4, efforts=_LOW_TO_XHIGH),
    "gemini-4-hydrogen": replace(_GEMINI_4, efforts=_LOW_TO_XHIGH),
    "gemini-4-carbon": _GEMINI_4,
    "gemini-4-argon": _GEMINI_4,
    "gemini-3.8-flash": replace(_GEMINI_3, efforts=_LOW_TO_HIGH),
    "gemini-3.7-flash": replace(_GEMINI_3, efforts=_LOW_TO_HIGH),
    "gemini-3.6-flash": _GEMINI_3,
    "gemini-3.5-flash": _GEMINI_3,
    "gemini-3.5-flash-lite": _GEMINI_LITE,
    "gemini-3.1-pro": replace(_THINKER, efforts=_LOW_TO_HIGH),
    "gemini-3.1-flash-lite": _GEMINI_LITE,
    "gemini-3-flash": _GEMINI_3,
    "gemini-2.5-pro": _THINKER,
    "gemini-2.5-flash": replace(_GEMINI_3, context=1_048_576),
    "gemini-2.5-flash-lite": _GEMINI_LITE,
    "gemini-2.0-flash": replace(_GEMINI_3, thinks="never", efforts=()),
}

# DeepSeek refuses a forced tool while the model thinks.
_DEEPSEEK_4 = ModelFacts(context=1_000_000, thinks="by_default", takes_forced_tool=False)

_DEEPSEEK = {
    "deepseek-flash": _DEEPSEEK_4,
    "deepseek-v4-flash": _DEEPSEEK_4,
    "deepseek-v4-pro": _DEEPSEEK_4,
    "deepseek-v3.2": ModelFacts(context=128_000),
    "deepseek-v3.1": ModelFacts(context=128_000),
    "deepseek-v3": ModelFacts(),
    # These two names have moved from one model to the next, so their context is not known.
    "deepseek-reasoner": replace(_DEEPSEEK_4, context=None),
    "deepseek-chat": ModelFacts(),
}

_GROK_4_5 = ModelFacts(context=500_000, thinks="by_default", efforts=_LOW_TO_HIGH)

_XAI = {
    "grok-4.7": replace(_GROK_4_5, efforts=_LOW_TO_XHIGH),
    "grok-4.6": _GROK_4_5,
    "grok-4.5": _GROK_4_5,
    "grok-4.3": ModelFacts(context=1_000_000, efforts=("none", *_LOW_TO_HIGH)),
    "grok-4.20": ModelFacts(context=1_000_000, efforts=()),
    "grok-3-mini": ModelFacts(context=131_072, thinks="by_default", efforts=("none", "low", "high")),
    "grok-3": ModelFacts(context=131_072),
}

# By name, as the maker spells it. A row also stands for the model's dated snapshots.
MODELS = _OPENAI | _ANTHROPIC | _GOOGLE | _DEEPSEEK | _XAI

# The facts of a model that has no row: those of the newest of its family, or those of a line of open models. The first
# regular expression that matches the start of the name wins. The name is in lower case, with "-" for ".".
FAMILIES = {
    # An open model's context is set by its server. Qwen's rows and R1's are from their model cards.
    r"gpt-oss": replace(_THINKER, efforts=_LOW_TO_HIGH),
    r"(nvidia-)?nemotron-3-(super|ultra)": _THINKER,
    r"(nvidia-)?nemotron-3-5-(super|lightning)": ModelFacts(thinks="when_asked"),
    r"qwen-?3.*(coder|instruct)": ModelFacts(),
    r"qwen-?3|qwq|deepseek-r1": _THINKER,
    r"gpt-[34]\b": replace(_GPT_4, context=None),
    r"gpt-\d.*-pro\b": MODELS["gpt-5.5-pro"],
    r"gpt-\d.*-terra\b": MODELS["gpt-6.1-terra"],
    r"gpt-\d.*-luna\b": MODELS["gpt-6-luna"],
    r"gpt-(\d|daybreak|rosalind)|o\d+\b": MODELS["gpt-6.3-astra"],
    r"claude-haiku": MODELS["claude-haiku-5-5"],
    r"claude-": MODELS["claude-opus-5-6"],
    r"gemini-.*-lite\b": MODELS["gemini-3.5-flash-lite"],
    r"gemini-": MODELS["gemini-4-neon"],
    r"deepseek-v([4-9]|\d\d)": MODELS["deepseek-v4-pro"],
    r"grok-.*non-reasoning": ModelFacts(thinks="never"),
    r"grok-": MODELS["grok-4.7"],
}
