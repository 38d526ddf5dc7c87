--include ledger steps inbox
-- args: run, step, token, box, topic, follows.  Replies: done, refused.
if not holds_lease(args.run, args.step, args.token) then return reply('refused') end
if args.follows then
  shelve('followers ' .. args.topic, args.box)
else
  unshelve('followers ' .. args.topic, args.box)
  set('unfollowed|' .. args.topic .. args.box, 1)
end
return reply('done')
