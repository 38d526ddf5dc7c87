from awp_celery.cli import main

main()
