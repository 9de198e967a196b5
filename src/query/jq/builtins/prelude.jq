# jq's builtins that jaq lacks or defines differently, and that are simplest to state in jq.
# A name that starts with `_` is a native filter or a helper.

def have_decnum: true;
def have_literal_numbers: true;

# Streams

def _count($name): if . < 0 then error("\($name) doesn't support negative count") end;
def limit($count; stream): _jaq_limit($count | _count("limit"); stream);
def skip($count; stream): _jaq_skip($count | _count("skip") | floor; stream);
def nth($index; stream):
  if $index < 0 then error("nth doesn't support negative indices") else first(skip($index; stream)) end;

def _bound: if isnumber | not then error("Range bounds must be numeric") end;
def range($from; $upto; $step): select($step != 0) | _jaq_range($from; $upto; $step);
def range($from; $upto): _jaq_range($from | _bound; $upto | _bound; 1);
def range($upto): _jaq_range(0; $upto | _bound; 1);

def IN(candidates): . as $wanted | any(candidates; . == $wanted);
def IN(stream; candidates): any(candidates as $wanted | stream | . == $wanted; .);
def INDEX(rows; key): [rows | {key: (key | tostring), value: .}] | from_entries;
def INDEX(key): INDEX(.[]; key);
def JOIN($table; rows; key): rows | [.] + [$table[key]];
def JOIN($table; rows; key; combine): JOIN($table; rows; key) | combine;
def JOIN($table; key): [JOIN($table; .[]; key)];

def tostream: _events[];
def truncate_stream(events):
  . as $depth | null | events | select(first | length > $depth) | .[0] |= .[$depth:];
def fromstream(events):
  foreach events as $event ([null, false];
    (if last then null else first end) as $built
    | ($event | first) as $path
    | if ($event | length) == 2
      then [($built | _setpath($event[1]; $path)), $path == []]
      else [$built, ($path | length) == 1]
      end;
    select(last) | first);

# Paths

def setpath(path; value): _setpath(value; path);
def del(targets): delpaths([path(targets)]);
def paths(wanted): path_value(..) as [$path, $value] | $value | wanted | select(. and $path != []) | $path;
def leaf_paths: paths(scalars);
def pick(targets):
  [path(targets) as $path | [$path, getpath($path)]]
  | reduce .[] as [$path, $value] (null; setpath($path; $value));
def walk(change):
  def visit: if isarray then [.[] | visit] elif isobject then .[] |= visit end | change;
  visit;

# Arrays and objects

def in(container): . as $key | container | has($key);
def inside(whole): . as $part | whole | contains($part);
def index($part): indices($part) | first;
def rindex($part): indices($part) | .[-1:] | first;
def transpose: [.[]] as $rows | [range($rows | map(length) | max // 0) as $column | $rows | map(.[$column])];
def combinations:
  if length == 0 then [] else first[] as $head | [$head] + (.[1:] | combinations) end;
def combinations(times): . as $choices | [range(times) | $choices] | combinations;

# Numbers

def fma(factor; other; term): _fma(term; other; factor);
def significand: if isnormal then frexp | first * 2 else pow(.; 1) end;

# Strings

def trimstr($edge): ltrimstr($edge) | rtrimstr($edge);
def @json: tojson;
def format($name):
  if $name == "text" then @text elif $name == "json" then @json
  elif $name == "csv" then @csv elif $name == "tsv" then @tsv
  elif $name == "html" then @html elif $name == "sh" then @sh
  elif $name == "uri" then @uri elif $name == "urid" then @urid
  elif $name == "base64" then @base64 elif $name == "base64d" then @base64d
  else error("\($name) is not a valid format") end;

# jaq's check of a conversion from JSON.
def totype(is_right; otherwise): if is_right | not then fromjson | if is_right | not then otherwise end end;

# Regular expressions. With one argument, that is a pattern or `[pattern, flags]`.

def _with_flags: if isarray then . else [.] end;
def test(pattern; flags): _test(flags; pattern);
def test($regex): ($regex | _with_flags) as [$pattern, $flags] | test($pattern; $flags);
def match(pattern; flags): _matches(flags; pattern)[];
def match($regex): ($regex | _with_flags) as [$pattern, $flags] | match($pattern; $flags);
def capture(pattern; flags): _captures(flags; pattern)[];
def capture($regex): ($regex | _with_flags) as [$pattern, $flags] | capture($pattern; $flags);
def scan($pattern; $flags): _scan("g" + $flags; $pattern)[];
def scan($pattern): scan($pattern; null);
def split($pattern; $flags): _split("g" + $flags; $pattern);
def splits($pattern; $flags): split($pattern; $flags)[];
def splits($pattern): splits($pattern; null);
def sub($pattern; replacement; $flags): _replace($flags; $pattern; replacement);
def sub($pattern; replacement): sub($pattern; replacement; null);
def gsub($pattern; replacement; $flags): sub($pattern; replacement; "g" + $flags);
def gsub($pattern; replacement): sub($pattern; replacement; "g");

# Dates. jaq takes over for what only it can do: fractions of a second, and offsets in `fromdate`.

def strftime($format): if _only_jaq_has($format) then _jaq_strftime($format) else _strftime($format) end;
def strflocaltime($format):
  if _only_jaq_has($format) then _jaq_strflocaltime($format) else _strflocaltime($format) end;
def strptime($format): if _only_jaq_has($format) then _jaq_strptime($format) else _strptime($format) end;
def todateiso8601: _strftime("%FT%TZ");
def todate: todateiso8601;
def fromdateiso8601: . as $text | try (_strptime("%FT%TZ") | mktime) catch ($text | _jaq_fromdate);
def fromdate: fromdateiso8601;
