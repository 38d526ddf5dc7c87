--include ledger steps inbox
-- Makes an agent follow a topic, or unfollow it.
--
-- Arguments: run, step, token, box, topic, follows
-- Replies:
--   done
--   refused   the token does not hold the lease
if not holds_lease(args.run, args.step, args.token) then return reply('refused') end
if args.follows then
  shelve(followers_of(args.topic), args.box)
else
  unshelve(followers_of(args.topic), args.box)
  set_mail_field('unfollowed|' .. args.topic .. args.box, 1)
end
return reply('done')
