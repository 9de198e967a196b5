//! The Lua that makes each step atomic. `ARGV[1]` is always the prefix, which in a cluster is a hash tag.
//!
//! | Key | Holds |
//! |---|---|
//! | `PREFIX:meta` | `format`, `proof` of the key, the `epoch` and when it `began`, the `term`, the last `sequence` number, the log's `floor`, and the id of each credential |
//! | `PREFIX:terms` | the sequence number at which each earlier term of this epoch ended |
//! | `PREFIX:keys` | how often each encryption key in use has sealed something, by its id |
//! | `PREFIX:record:ID` | one sealed record |
//! | `PREFIX:log` | ids, scored by the sequence number of their last change |
//! | `PREFIX:lease:NAME`, `PREFIX:alive:DAEMON`, `PREFIX:pace:HOST` | short-lived coordination |
//! | `PREFIX:none` | nothing, ever |
//!
//! `PREFIX:none` has two uses. A full Redis refuses a script only at its first write, and never refuses `DEL`, so
//! a script that starts by deleting it may go on to write. And while a cluster moves the slot, any use of a
//! missing key fails, which stops a script before it has seen or changed half of the keys.

use std::sync::LazyLock;

use redis::Script;

/// Starts a fleet if Redis has none, and answers its format and the proof of its key.
pub static INITIALIZE: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        r"
        local meta = ARGV[1] .. ':meta'
        redis.call('DEL', ARGV[1] .. ':none')
        if not redis.call('HGET', meta, 'epoch') then
            redis.call('DEL', ARGV[1] .. ':log', ARGV[1] .. ':terms')
            redis.call('HSET', meta, 'format', ARGV[2], 'proof', ARGV[3], 'epoch', ARGV[4], 'sequence', 0, 'floor', 0)
        end
        return redis.call('HMGET', meta, 'format', 'proof')",
    )
});

/// Begins a term, and an epoch too if Redis has gone back to before what this daemon has seen.
pub static JOIN: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        r"
        local meta, terms, new_term = ARGV[1] .. ':meta', ARGV[1] .. ':terms', ARGV[4]
        local known_epoch, known_term, known = ARGV[5], ARGV[6], tonumber(ARGV[7])
        redis.call('DEL', ARGV[1] .. ':none')
        local epoch, term, sequence, began = unpack(redis.call('HMGET', meta, 'epoch', 'term', 'sequence', 'began'))
        local now, reached = redis.call('TIME')[1], sequence or 0
        if known_term ~= '' and known_term ~= term then reached = redis.call('HGET', terms, known_term) or -1 end
        if not epoch or (epoch == known_epoch and tonumber(reached) < known) then
            epoch, began, sequence = new_term, now, sequence or 0
            redis.call('DEL', ARGV[1] .. ':log', terms)
            redis.call('HSETNX', meta, 'proof', ARGV[3])
            redis.call('HSET', meta, 'epoch', epoch, 'sequence', sequence, 'floor', 0)
        elseif term then
            if redis.call('HLEN', terms) >= 10000 then redis.call('DEL', terms) end
            redis.call('HSET', terms, term, sequence)
        end
        began = began or now
        redis.call('HSET', meta, 'format', ARGV[2], 'term', new_term, 'began', began)
        return {epoch, sequence, math.max(0, now - began)}",
    )
});

/// The records of the first ids that are given, until they pass the size of a page. A missing record is nil.
pub static READ: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        r"
        local found, room = {}, tonumber(ARGV[2])
        for i = 3, #ARGV do
            local record = redis.call('GET', ARGV[1] .. ':record:' .. ARGV[i])
            found[i - 2], room = record, room - (record and #record or 0)
            if room < 0 then break end
        end
        return found",
    )
});

/// The records that changed after a sequence number, until they pass the size of a page.
pub static CHANGES: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        r"
        local prefix, after = ARGV[1], tonumber(ARGV[3])
        local epoch, term, sequence, floor = unpack(redis.call('HMGET', prefix .. ':meta', 'epoch', 'term', 'sequence', 'floor'))
        if epoch ~= ARGV[2] or after < tonumber(floor) or after > tonumber(sequence) then return false end
        if after < tonumber(sequence) and redis.call('EXISTS', prefix .. ':log') == 0 then return false end
        local found, bytes = {}, 0
        local log = redis.call('ZRANGEBYSCORE', prefix .. ':log', '(' .. ARGV[3], '+inf', 'WITHSCORES', 'LIMIT', 0, 1000)
        local reached = ARGV[3]
        for i = 1, #log, 2 do
            local record = redis.call('GET', prefix .. ':record:' .. log[i])
            found[#found + 1] = {log[i], record}
            reached, bytes = log[i + 1], bytes + (record and #record or 0)
            if bytes > tonumber(ARGV[4]) then break end
        end
        return {term or '', reached, sequence, found}",
    )
});

/// Writes all or none, unless one of the records changed after the writer last looked. A log that was
/// evicted starts again with a floor, so that whoever is behind it reads everything anew. An evicted credential
/// ends the epoch, so that whoever has the newest refresh token puts it back before an older one is sent.
pub static COMMIT: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        r"
        local prefix, seen = ARGV[1], tonumber(ARGV[3])
        local meta, log = prefix .. ':meta', prefix .. ':log'
        local epoch, sequence, floor = unpack(redis.call('HMGET', meta, 'epoch', 'sequence', 'floor'))
        local key_id, only_removes = ARGV[4], ARGV[5] == '1'
        redis.call(only_removes and 'DEL' or 'EXISTS', prefix .. ':none')
        if epoch ~= ARGV[2] then return 0 end
        if redis.call('EXISTS', log) == 0 then
            floor = sequence
            redis.call('HSET', meta, 'floor', floor)
        end
        if seen < tonumber(floor) or seen > tonumber(sequence) then return 0 end
        for i = 6, #ARGV, 3 do
            if tonumber(redis.call('ZSCORE', log, ARGV[i]) or 0) > seen then return 0 end
            if redis.call('HEXISTS', meta, ARGV[i]) == 1 and redis.call('EXISTS', prefix .. ':record:' .. ARGV[i]) == 0 then
                redis.call('DEL', meta)
                redis.call('PUBLISH', prefix .. ':changed', '')
                return 0
            end
        end
        redis.call('HINCRBY', prefix .. ':keys', key_id, 1)
        for i = 6, #ARGV, 3 do
            local key, record, millis = prefix .. ':record:' .. ARGV[i], ARGV[i + 1], ARGV[i + 2]
            if record == '' then redis.call('DEL', key)
            elseif millis == '' then redis.call('SET', key, record)
            else redis.call('SET', key, record, 'PX', millis) end
            if ARGV[i]:sub(1, 11) == 'credential:' then
                if record == '' then redis.call('HDEL', meta, ARGV[i]) else redis.call('HSET', meta, ARGV[i], 1) end
            end
            sequence = redis.call('HINCRBY', meta, 'sequence', 1)
            redis.call('ZADD', log, string.format('%d', sequence), ARGV[i])
        end
        local excess = redis.call('ZCARD', log) - 200000
        if excess > 0 then
            redis.call('HSET', meta, 'floor', redis.call('ZRANGE', log, excess - 1, excess - 1, 'WITHSCORES')[2])
            redis.call('ZREMRANGEBYRANK', log, 0, excess - 1)
        end
        redis.call('PUBLISH', prefix .. ':changed', '')
        return 1",
    )
});

/// Replaces records by the same under another encryption key, unless they have changed since they were read.
pub static RESEAL: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        r"
        redis.call('DEL', ARGV[1] .. ':none')
        redis.call('HINCRBY', ARGV[1] .. ':keys', ARGV[2], 1)
        for i = 3, #ARGV, 3 do
            local key = ARGV[1] .. ':record:' .. ARGV[i]
            if redis.call('GET', key) == ARGV[i + 1] then redis.call('SET', key, ARGV[i + 2], 'KEEPTTL') end
        end",
    )
});

/// Forgets the encryption keys that have sealed nothing since their counts were read.
pub static RETIRE: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        r"
        local keys = ARGV[1] .. ':keys'
        redis.call('DEL', ARGV[1] .. ':none')
        redis.call('HSET', ARGV[1] .. ':meta', 'proof', ARGV[2])
        for i = 3, #ARGV, 2 do
            if redis.call('HGET', keys, ARGV[i]) == ARGV[i + 1] then redis.call('HDEL', keys, ARGV[i]) end
        end",
    )
});

/// Takes a lease or extends one's own. Answers 0, or the milliseconds that another holder has left.
pub static ACQUIRE: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        r"
        local key, holder = ARGV[1] .. ':lease:' .. ARGV[2], ARGV[3]
        local current = redis.call('GET', key)
        if current == holder or (not current and ARGV[5] == 'take') then
            redis.call('SET', key, holder, 'PX', ARGV[4])
            return 0
        end
        return math.max(1, redis.call('PTTL', key))",
    )
});

pub static RELEASE: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        r"
        local key = ARGV[1] .. ':lease:' .. ARGV[2]
        if redis.call('GET', key) == ARGV[3] then redis.call('DEL', key) end",
    )
});

/// Takes a host's next slot by Redis's clock, and answers how many microseconds off it is.
pub static PACE: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        r"
        local key, interval, burst = ARGV[1] .. ':pace:' .. ARGV[2], tonumber(ARGV[3]), tonumber(ARGV[4])
        local time = redis.call('TIME')
        local now = time[1] * 1000000 + time[2]
        local slot = math.max(now, tonumber(redis.call('GET', key) or 0))
        redis.call('SET', key, string.format('%d', slot + interval), 'PX', string.format('%d', (slot + interval - now) / 1000 + 1000))
        return math.max(0, slot - (burst - 1) * interval - now)",
    )
});
