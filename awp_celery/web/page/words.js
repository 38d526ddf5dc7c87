// Numbers, times and states in words.

const TIME_UNITS = [
  { name: "d", ms: 86_400_000 },
  { name: "h", ms: 3_600_000 },
  { name: "min", ms: 60_000 },
  { name: "s", ms: 1000 },
];
const NO_BREAK = "\u00a0";
const MICROS_IN_A_DOLLAR = 1_000_000;

function count(number) {
  return number.toLocaleString("en");
}

function counted(number, noun) {
  return `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
}

// One call often costs less than a cent, so a small amount keeps two digits that say something.
function dollars(amount) {
  const isSmall = amount > 0 && amount < 0.1;
  const digits = isSmall ? { maximumSignificantDigits: 2, minimumSignificantDigits: 2 } : {};
  return amount.toLocaleString("en", { style: "currency", currency: "USD", ...digits });
}

function microDollars(micros) {
  return dollars(micros / MICROS_IN_A_DOLLAR);
}

function duration(ms) {
  const unit = TIME_UNITS.find((each) => ms >= each.ms);
  if (!unit) return `${Math.round(ms)}${NO_BREAK}ms`;
  return `${Number((ms / unit.ms).toFixed(1))}${NO_BREAK}${unit.name}`;
}

function moment(ms) {
  const [day, time] = new Date(ms).toISOString().split(/[T.]/);
  return `${day} ${time} UTC`;
}

function stateWords({ status, reason }) {
  const saysMore = reason && reason !== status && status !== "waiting";
  return saysMore ? `${status}: ${reason}` : status;
}

function shortened(text, most) {
  return text.length > most ? `${text.slice(0, most - 1)}…` : text;
}

// The parts that are there, with a dot between them.
function dotted(...parts) {
  return parts.filter(Boolean).flatMap((part, index) => (index ? [" · ", part] : [part]));
}

// JavaScript rounds a whole number of 16 digits or more, such as an id. This one is written out again as it came.
function parseJson(text) {
  return JSON.parse(text, (_, value, context) => {
    const isRounded = Number.isInteger(value) && !Number.isSafeInteger(value);
    if (!isRounded || !JSON.rawJSON) return value;
    return Object.assign(new Number(value), { toJSON: () => JSON.rawJSON(context.source) });
  });
}

// A mark that turns the direction of text is spelt out, or a value could be made to read as another.
function jsonText(value) {
  const escaped = (mark) => `\\u${mark.charCodeAt(0).toString(16).padStart(4, "0")}`;
  return JSON.stringify(value, null, 2).replace(/\p{Bidi_Control}/gu, escaped);
}

// The value that the text holds as JSON, or else the text itself.
function parsedOrText(text) {
  try {
    return parseJson(text);
  } catch {
    return text;
  }
}
