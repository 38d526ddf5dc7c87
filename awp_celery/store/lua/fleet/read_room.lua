--include room
-- Tells how much room Redis has.
--
-- Arguments: none
-- Replies:
--   free          it takes new runs
--   nearly_full   it takes only the writes of the runs under way
--   full          it takes none of those either
if is_full() then return reply('full') end
return reply(is_nearly_full() and 'nearly_full' or 'free')
