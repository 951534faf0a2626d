-- Shows DPS labels in Wireshark: wireshark -X lua_script:dps.lua capture.pcap
-- A compact label makes its packet look like a fragment, so turn IPv4 reassembly off.

local dps = Proto("dps", "Dynamic Packet State")

local codes = { [4] = "Dummy", [6] = "Data", [7] = "Data with b" }
dps.fields.code = ProtoField.uint8("dps.code", "Code", base.DEC, codes)
dps.fields.f1 = ProtoField.uint8("dps.f1", "F1 (l/r in sevenths of F3, or b)")
dps.fields.f2 = ProtoField.uint8("dps.f2", "F2 (g in fifteenths of F3 and the guard)")
dps.fields.f3 = ProtoField.uint32("dps.f3", "F3 (l/r and slack, in the domain's unit)")
dps.fields.dummy = ProtoField.bool("dps.dummy", "Dummy")
dps.fields.service = ProtoField.uint64("dps.service", "l/r (ns)")
dps.fields.slack = ProtoField.uint64("dps.slack", "Slack (ns)")
dps.fields.ahead = ProtoField.uint64("dps.ahead", "Ahead of schedule (ns)")
dps.fields.entitled = ProtoField.uint64("dps.entitled", "b (bytes)")

local fields = dps.fields
local ipv4, ipv6 = Field.new("ip"), Field.new("ipv6")
local ENTITLED_UNIT, OPTION_LENGTH = 1500, 24

local function show_compact(header, tree)
    local fragment = header(6, 2)
    local code = header(1, 1):bitfield(0, 3)
    if code == 0 or header(1, 1):bitfield(4, 2) ~= 3 or fragment:bitfield(2, 1) == 1 then
        return
    end
    local label = tree:add(dps, header(1, 7))
    local top = header(1, 1):bitfield(3, 1)
    label:add(fields.code, header(1, 1), code)
    if code == 4 then
        label:add(fields.entitled, fragment, UInt64((top * 8192 + fragment:bitfield(3, 13)) * ENTITLED_UNIT))
        return
    end
    local f1 = top * 4 + fragment:bitfield(3, 2)
    local exponent, mantissa = fragment:bitfield(9, 4), fragment:bitfield(13, 3)
    label:add(fields.f1, fragment, f1)
    label:add(fields.f2, fragment, fragment:bitfield(5, 4))
    label:add(fields.f3, fragment, exponent == 15 and mantissa or math.floor((8 + mantissa) * 2 ^ exponent))
    if code == 7 then
        label:add(fields.entitled, fragment, UInt64(f1 * ENTITLED_UNIT))
    end
end

-- `start` is the option's type and length.
local function show_option(packet, at, start, tree)
    if packet:len() < at + OPTION_LENGTH or packet(at, 2):uint() ~= start or packet(at + 2, 1):bitfield(0, 4) ~= 1 then
        return
    end
    local label = tree:add(dps, packet(at, OPTION_LENGTH))
    label:add(fields.dummy, packet(at + 2, 1), packet(at + 2, 1):bitfield(7, 1) == 1)
    for number, field in ipairs({ fields.service, fields.slack, fields.ahead, fields.entitled }) do
        label:add(field, packet(at - 1 + number * 5, 5))
    end
end

function dps.dissector(frame, _, tree)
    -- Tunnels and ICMP errors have further IP headers, and only the outermost has a label.
    local header
    for _, found in ipairs({ ipv4() or false, ipv6() or false }) do
        if found and (not header or found.offset < header.offset) then
            header = found
        end
    end
    if not header or frame:len() < header.offset + 20 then
        return
    end
    local packet = frame(header.offset):tvb()
    if header.name == "ip" then
        show_compact(packet, tree)
        if packet(0, 1):bitfield(4, 4) * 4 >= 20 + OPTION_LENGTH then
            show_option(packet, 20, 0x1e18, tree)
        end
    elseif packet(6, 1):uint() == 0 then
        show_option(packet, 42, 0x3e16, tree)
    end
end

register_postdissector(dps)
