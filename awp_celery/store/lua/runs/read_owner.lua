-- Tells whose a run is. A child run belongs to the tenant and the workflow of its root.
--
-- Arguments: run
-- Replies:
--   {workflow, tenant?}
--   unknown               there is no such run
local root = run_field(args.run, 'root')
if not root then return reply('unknown') end
return reply({workflow = run_field(root, 'workflow'), tenant = run_field(root, 'tenant') or nil})
