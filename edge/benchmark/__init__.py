"""`akooc benchmark`: is this machine fast enough?"""
