"""Finds text that stands in for content, and tells it from a mention of such text.

"TODO: add the totals" is a placeholder. "We found 14 TODO comments" is not. What decides is where the marker stands,
and not the words around it, so that the rules hold in any language. Text is read line by line.
"""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from awp_celery.gates.prose import without_code


class Placeholder(NamedTuple):
    text: str
    # Counted from 1.
    line: int
    # Without this it may be a remark in finished work, and only leaves a note.
    is_certain: bool = True


# `\b` sees no edge between a Latin word and the Chinese or Japanese around it.
_START = r"(?<![A-Za-z0-9_])"
_END = r"(?![A-Za-z0-9_])"
_MARKER = re.compile(r"(?<![A-Za-z0-9_/=@-])(?:TODO|FIXME|TBD|tbd|XXX)(?![A-Za-z0-9_/@]|[-.]\w)")
# How much of a line is read on either side of a marker.
_REACH = 80
_OPENS_A_PLACE = re.compile(r"(?:^[\s>#*+\d.)-]*+|[|:\[(<【。]|[.!?] |<!--|>|\bis |\bare )[\s*_]*+$")
_CLOSES_A_PLACE = re.compile(r"[\s*_]*+(?:$|[|\])>】<.。]|-->)")
_INSTRUCTION = re.compile(r"(?:\(\w{1,30}\))?[*_]*+(?: ?:| [-—–] )")
_IMPERATIVE = re.compile(r" (?i:add|write|fill|finish|complete|insert|implement|replace|describe)\b")
_COUNT_FOLLOWS = re.compile(r"[\s*_]*+[|:(—–-][\s*_]*+\d")
_TOPIC_FOLLOWS = re.compile(
    r"[ -](?i:lists?|apps?|items?|comments?|markers?|notes?|tags?|entry|entries|values?|fields?|means|stands)\b"
)
_TOPIC_PRECEDES = re.compile(
    r"(?:(?<!\d)\d{1,3}|\b(?i:no|any|marked(?: as)?|words?|markers?|such as|like|says?|contains?)) ?$"
)
_NUMERAL_PRECEDES = re.compile(r"(?:\w [A-Z][a-z]++|\b(?i:chapter|volume|kapitel|chapitre|capítulo|глава)) $")
# As in "XXX Olympiade", though also in "XXX Euro".
_NUMERAL_OR_AMOUNT = re.compile(r"XXX [A-ZА-Я][a-zа-я]")
# A text that defines TBD, as in "tick-borne disease (TBD)", means that by it.
_DEFINES_TBD = re.compile(r"(?i:\b(?!to )t\w{1,20}[ -]b\w{1,20}[ -]d\w{1,20}) \(TBDs?\)")
_CHROMOSOMES = re.compile(r"\bXY\b")
# A blank that the reader may be meant to fill in.
_FOR_THE_READER = re.compile(r"\[(?i:your [a-z ]{1,30}|(?:company |recipient )?name|date)\](?![(\[:])")
_SAYS_UNWRITTEN = re.compile(r"(?:TODO|FIXME)\W{1,4}(?i:write|fill in|insert|describe)\b")
_SOURCE_LOCATION = re.compile(r"\w\.[a-z]{1,4}(?::\d|,? \(?line \d|[^\w|,]{0,3}[|,] ?\d)")
_QUOTATION = re.compile(
    r"\"[^\"\n]{1,200}\"|“[^“”\n]{1,200}”|«[^«»\n]{1,200}»|「[^「」\n]{1,200}」|(?<!\w)'\w{1,9}'"
)
_OTHER_STATUS = re.compile(
    r"""\b(?:DONE|DOING|IN[ _]PROGRESS)\b|(?:[|,;\t"']|- ) ?(?i:done|doing|in[ _-]progress) ?(?:[|,;\t"']|$)""",
    re.MULTILINE,
)
_CODE_FILE = re.compile(r"\w\.(?:py|js|ts|go|rs|java|c|cpp|h|rb|sh)\b")
_COMMENTS_FOUND = re.compile(r"(?s:\A(?=.*TODO)(?=.*FIXME))")
TASK_MARKERS = ("TODO", "FIXME")

# Phrases that are a placeholder as a whole line, a whole value, or all that a pair of brackets holds.
_PHRASES = "|".join(
    (
        r"(?-i:Author Name|XX)|to be filled(?: in)?(?: later)?|placeholder text|lorem ipsum",
        r"(?:your|insert) [a-z ]{1,30} here|[a-z ]{1,30} goes here",
        r"(?:内容)?待(?:补充|填写|完善|補充|填寫)|占位符?文本|请?在?此[处處](?:插入|填写|添加|输入)\w{0,12}",
        r"ここに\w{1,20}(?:入力|記入|挿入|記載)(?:してください)?|(?:後|あと)で(?:書く|記入|追記)|ダミーテキスト",
        r"(?:вставьте|вставить|введите|добавьте) [а-яё ]{0,30}(?:здесь|сюда)",
        r"здесь будет текст|дописать|заполнить позже",
        r"(?:أدخل|أدرج|اكتب|ضع) [\w ]{1,30} هنا|نص مؤقت|يستكمل لاحقا",
        r"hier [\w ]{1,30} einfügen",
        r"à compléter|insére[rz] [\w ]{1,30} ici|inserta?[re]? [\w ]{1,30} aquí|여기에 [\w ]{1,20}입력(?:하세요)?",
    )
)
_ALONE = re.compile(
    rf"(?:^|[\[<({{:【])[ \t*_\"#-]{{0,8}}(?P<text>{_PHRASES})[ \t*_\".。,]{{0,8}}(?:$|[>)}}】]|\](?![(\[]))",
    re.IGNORECASE,
)
_ANYWHERE = re.compile(
    r"(?i:lorem ipsum,? dolor|this is (?:just )?a placeholder(?! for| that| which))|TITLE GOES HERE"
    r"|(?i:\[insert [a-z ]{1,30}\](?![(\[:]))"
    r"|لوريم إيبسوم|Лорем ипсум"
    r"|(?i:\[(?:todo|fixme|placeholder|заполнить|待定|未記入)\](?![(\[:]))|^ {0,8}(?:[Tt]odo|[Ff]ixme): (?!\d)"
    rf"|(?<![A-Za-z0-9_%])XX(?:\.X{{1,2}})? ?%|[$€£¥]XX{_END}|{_START}20XX{_END}"
    r"|(?:^|[:|=] ?|\bis )\?\?\?(?= *+(?:$|[|.%]))"
)
_VARIABLE = re.compile(r"(?<!\$)\{\{ ?\w{1,40} ?\}\}")
_ABOUT_TEMPLATES = re.compile(r"(?i:templat|jinja|mustache|handlebars|шаблон)|模板|テンプレート|قالب")

_COMMENT = re.compile(r"(?:#|//|/\*|<!--|-- |^\s*+\* )[\s*]*+(?P<text>.*+)")
_STRING = re.compile(r"""(["'`])((?:(?!\1)[^\\]|\\.)*+)\1?""")
# Comments and short strings are matched too, so that the quotation marks in them open nothing.
_LONG_STRING = re.compile(
    r"(?P<long>(?P<marks>\"{3}|'{3})(?:(?!(?P=marks))[^\\]|\\[\s\S])*+(?P<end>(?P=marks))?)"
    r"|(?:#|//).*+|\"(?:[^\"\\\n]|\\.)*+\"?|'(?:[^'\\\n]|\\.)*+'?"
)
_MARKED = re.compile(rf"(?:TODO|FIXME|TBD|XXX){_END}(?:\(\w{{1,30}}\))?[\s:.-]*+(?P<rest>.*)")
_NOT_WRITTEN = re.compile(
    r"(?i:(?:implement|finish|complete|write|fill in)"
    r"(?: (?:me|it|this|the rest|later)(?: (?:function|method|class|part|later))?)?)[\s.!*/>-]*+$"
)
_LEFT_OUT = re.compile(r"(?i:[. ]*+(?:your code|(?:code|implementation|logic) goes) here|\.\.\. ?rest of )")
_OPENS_A_BODY = re.compile(r"\bdef .{0,200}:$|(?:\bfunc(?:tion)?\b|\bfn |=>).{0,200}\{$")
_EMPTY_BODY = re.compile(r"pass\b|\.\.\.|\}|raise NotImplemented|return(?: None| null)?;?$")
_GIVES_A_VALUE = re.compile(r"(?:(?<![=!<>])=|:|\breturn)\s*+$")
_NAMES_A_MARKER = re.compile(r"(?i:mark|pattern|tag|status|state|keyword|prefix|label|todo|fixme)")


def weighed(found: Iterable[Placeholder], text: str, purpose: str) -> Iterator[Placeholder]:
    """Those found in prose or data, less what the text explains, and in doubt where they may be meant.

    `purpose` is the task and the file's name. An audit quotes markers, and a template has blanks.
    """
    found = list(found)
    if not found:
        return
    lines = _lines(text)
    explained = {"TBD": _DEFINES_TBD.search(text), "XX": _CHROMOSOMES.search(text)}
    is_audit = any(marker in purpose for marker in TASK_MARKERS)
    is_template = _ABOUT_TEMPLATES.search(purpose)
    for each in found:
        line = lines[each.line - 1]
        if explained.get(each.text):
            continue
        is_blank = is_template and (each.text.startswith(("{{", "[")) or f"[{each.text}]" in line)
        is_quoted = is_audit and each.text in TASK_MARKERS and not _SAYS_UNWRITTEN.search(line)
        is_numeral = each.text == "XXX" and _NUMERAL_OR_AMOUNT.search(line)
        yield each._replace(is_certain=False) if is_blank or is_quoted or is_numeral else each


def in_prose(text: str, *, variables: bool = True) -> Iterator[Placeholder]:
    """The placeholders outside code and quotations. With `variables`, one such as {{name}} counts too."""
    variables = variables and not _ABOUT_TEMPLATES.search(text)
    has_statuses = bool(_OTHER_STATUS.search(text))
    lines = _lines(without_code(text))
    for index, line in enumerate(lines):
        is_quotation_alone = _QUOTATION.fullmatch(line.strip())
        spoken = line.strip()[1:-1] if is_quotation_alone else _QUOTATION.sub("word", line)
        # A line that holds nothing else is the status of no task.
        may_be_status = has_statuses and spoken.strip() not in TASK_MARKERS
        if found := _in_line(spoken, may_be_status) or (variables and _first(_VARIABLE, spoken)):
            # A section may be called TODO, if there is something in it.
            is_title = found == "TODO" and _heads_a_section(lines, index)
            if not is_title:
                yield Placeholder(found, index + 1)
        elif found := _first(_FOR_THE_READER, spoken):
            yield Placeholder(found, index + 1, is_certain=False)


def in_data(text: str, *, separators: str = "") -> Iterator[Placeholder]:
    """The placeholders in JSON, a table or markup, whose quotation marks and `separators` only bound a value."""
    is_report = reports_markers(text)
    as_cells = str.maketrans(dict.fromkeys(separators, "|"))
    for number, line in enumerate(_lines(text), 1):
        cells = line.translate(as_cells).replace('",', "|").replace('"', "")
        for part in (cells, *cells.split("|")):
            found = _phrase(part)
            is_column_name = found == "Author Name" and number == 1 and bool(separators)
            if found and not is_column_name:
                # XX is also the code for an unknown country, among others.
                yield Placeholder(found, number, is_certain=found != "XX")
        found = None if _SOURCE_LOCATION.search(cells) else _marker_in_use(cells, has_statuses=False)
        if found and not (is_report and found in TASK_MARKERS):
            yield Placeholder(found, number)


def in_code(source: str) -> Iterator[Placeholder]:
    """The values that are placeholders, and the comments that stand for code. Any other TODO is a remark."""
    lines = [line.strip() for line in _lines(source)]
    has_statuses = bool(_OTHER_STATUS.search(source))
    in_long_strings = _lines_in_long_strings(source)
    for index, line in enumerate(lines):
        masked = _STRING.sub(lambda string: "_" * len(string[0]), line)
        comment = None if index in in_long_strings else _COMMENT.search(masked)
        code = line[: comment.start()] if comment else line
        found = _placeholder_value(code)
        if found and not (has_statuses and found == "TODO"):
            yield Placeholder(found, index + 1)
        remark = line[comment.start("text") :] if comment else line
        if comment and _LEFT_OUT.match(remark):
            yield Placeholder(remark, index + 1)
        elif comment and (marked := _MARKED.match(remark)):
            goes_on = index + 1 < len(lines) and _COMMENT.match(lines[index + 1])
            is_bare = not marked["rest"].strip("*/->") and not goes_on
            says_unwritten = is_bare or _NOT_WRITTEN.match(marked["rest"])
            is_certain = bool(says_unwritten) or _is_whole_body(lines, index, code.strip())
            yield Placeholder(remark, index + 1, is_certain)


def _lines_in_long_strings(source: str) -> set[int]:
    """The indexes of the lines that start within triple quotation marks, where nothing is a comment."""
    inside: set[int] = set()
    index = 0
    counted_to = 0
    for found in _LONG_STRING.finditer(source):
        if found["end"]:
            index += source.count("\n", counted_to, found.start())
            counted_to = found.start()
            inside.update(range(index + 1, index + 1 + found["long"].count("\n")))
    return inside


def reports_markers(text: str) -> bool:
    """Whether the text is a task list or an audit of code, in which a marker may be a value like any other."""
    return bool(_OTHER_STATUS.search(text) or (_CODE_FILE.search(text) and _COMMENTS_FOUND.search(text)))


def _lines(text: str) -> list[str]:
    """The lines, with the full-width letters and punctuation of Chinese and Japanese made plain."""
    return text.translate(_PLAIN_WIDTH).split("\n")


_PLAIN_WIDTH = {code: unicodedata.normalize("NFKC", chr(code)) for code in (0x3000, *range(0xFF01, 0xFF5F))}


def _first(pattern: re.Pattern[str], text: str) -> str | None:
    found = pattern.search(text)
    return found[0] if found else None


def _in_line(line: str, has_statuses: bool) -> str | None:
    return _phrase(line) or _marker_in_use(line, has_statuses)


def _phrase(text: str) -> str | None:
    alone = _ALONE.search(text)
    return alone["text"] if alone else _first(_ANYWHERE, text)


def _marker_in_use(line: str, has_statuses: bool) -> str | None:
    for found in _MARKER.finditer(line):
        before = line[max(0, found.start() - _REACH) : found.start()]
        after = line[found.end() : found.end() + _REACH]
        if not _is_mention(before, after) and _is_in_use(found[0], before, after, has_statuses):
            return found[0]
    return None


def _is_mention(before: str, after: str) -> bool:
    """Whether the marker is counted, named as a topic, listed with others, or reported from a file."""
    return bool(
        _COUNT_FOLLOWS.match(after)
        or _TOPIC_FOLLOWS.match(after)
        or _TOPIC_PRECEDES.search(before)
        or _SOURCE_LOCATION.search(before)
        or re.match(r"(?:[,、]| and| or)? ?(?:TODO|FIXME|HACK)\b", after)
    )


def _is_in_use(marker: str, before: str, after: str, has_statuses: bool) -> bool:
    if marker in ("TBD", "tbd"):  # It takes the place of a value, anywhere in a sentence.
        return True
    if marker == "XXX":
        return not _NUMERAL_PRECEDES.search(before)
    if _INSTRUCTION.match(after):
        return True
    if not _OPENS_A_PLACE.search(before):
        return False
    # Beside DONE, a lone TODO is the status of a task.
    return bool(_IMPERATIVE.match(after) or (_CLOSES_A_PLACE.match(after) and not has_statuses))


def _heads_a_section(lines: list[str], index: int) -> bool:
    following = [line for line in lines[index + 1 : index + 5] if line.strip()]
    if not following or lines[index].strip("#*: ") != "TODO":
        return False
    is_underlined = following[0].startswith(("===", "---"))
    return is_underlined or (lines[index].startswith("#") and not following[0].startswith("#"))


def _placeholder_value(code: str) -> str | None:
    for string in _STRING.finditer(code):
        before = code[max(0, string.start() - _REACH) : string.start()]
        value = string[2]
        if _NAMES_A_MARKER.search(before):
            continue
        marked = _MARKED.match(value)
        if marked and _IMPERATIVE.match(f" {marked['rest']}"):
            return value
        is_bare_marker = marked and not marked["rest"] and not value.startswith("XXX")
        if _GIVES_A_VALUE.search(before) and (
            is_bare_marker or (value not in ("XX", "???") and _phrase(value))
        ):
            return value
    return None


def _is_whole_body(lines: list[str], index: int, code: str) -> bool:
    """Whether the comment in that line is all that a function holds."""
    following = code or (lines[index + 1] if index + 1 < len(lines) else "")
    return index > 0 and bool(_OPENS_A_BODY.search(lines[index - 1]) and _EMPTY_BODY.match(following))
