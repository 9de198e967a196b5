-- Asks for a part that no request before it has asked for. Argument: a percent-encoded JSONPath, with `#` for
-- a counter.

local before, after
local sent = 0

function init(args)
  before, after = wrk.format("GET", wrk.path .. "?path=" .. args[1]):match("^(.-)#(.*)$")
end

function request()
  sent = sent + 1
  return before .. sent .. after
end
