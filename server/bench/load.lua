-- wrk -s load.lua URL -- MEAN_PAUSE_MS SEED ENDPOINT=SHARE...
-- Each connection asks for endpoints in those shares, and pauses for a random time between requests.

local ids = { customer = 2000, file = 200 }
local mix, total, pause = {}, 0, 0

function init(args)
   pause = tonumber(args[1])
   math.randomseed(tonumber(args[2]))
   for i = 3, #args do
      local name, share = args[i]:match("(.+)=(.+)")
      total = total + tonumber(share)
      table.insert(mix, { name = name, below = total })
   end
end

function request()
   local draw = math.random() * total
   for _, endpoint in ipairs(mix) do
      if draw <= endpoint.below then
         local count = ids[endpoint.name]
         local id = count and "/" .. math.random(0, count - 1) or ""
         return wrk.format(nil, "/" .. endpoint.name .. id)
      end
   end
end

function delay()
   return math.floor(0.5 - pause * math.log(1 - math.random()))
end

function done(summary, latency)
   local e = summary.errors
   print(string.format("%f %f %d", summary.requests / summary.duration * 1e6,
      latency:percentile(99) / 1e3, e.connect + e.read + e.write + e.status + e.timeout))
end
