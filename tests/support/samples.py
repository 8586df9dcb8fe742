"""A file with every kind of hydraulic row, and with values that other writers lose."""

EVERYTHING = """\
[TITLE]
One of each
[JUNCTIONS]
 A 10.123456 0.00001234 day ;by the church
 B 12 3
 C 11 0
 D 9 1
 E 8 1
 F 7 1
 G 6 1
[RESERVOIRS]
 R 20 tide
[TANKS]
 T 40 2 0.5 6 10 0 * YES
 W 41 2 0.5 6 10 0 bowl NO
[PIPES]
 P1 A B 500 200 0.00015 0.5 Open
 P2 B T 300 150 0.2 0 CV
 P3 B W 300 150 0.2 0 Closed
[PUMPS]
 U1 R A HEAD lift SPEED 0.9
 U2 R A HEAD lift SPEED 1.1 PATTERN tide
 U3 R A POWER 7.5 SPEED 1
[VALVES]
 V1 B C 100 PRV 25 0.3
 V2 B D 100 TCV 12 0
 V3 B E 100 GPV loss 0
 V4 B F 100 PCV 40 2 opening
 V5 B G 100 FCV 2 0
[DEMANDS]
 D 1.5 day ;homes
 D 0 tide ;works
[EMITTERS]
 E 0.0000125
 C 0
 B 0.4
[LEAKAGE]
 P3 0 0
 P1 1.5 0.02
[STATUS]
 U1 CLOSED
 U3 0
 V2 OPEN
 V5 3
[PATTERNS]
;Weekdays
 day 0.8 1.2345678 0.0000125
 tide 1 1.01
 1 0.5 2
[CURVES]
 lift 0 50 PUMP
 lift 20.00005 40
 lift 35 20
 bowl 0 0
 bowl 7 500
 loss 0 0
 loss 10 4
 opening 50 30
 useful 10 60
 useful 30 80
[CONTROLS]
 LINK U1 OPEN IF NODE T BELOW 1.23456
 LINK V1 -3 AT TIME 100:20:07
 LINK U1 1 AT CLOCKTIME 2:33 PM
 LINK U2 0 AT TIME 0:20 DISABLED
 LINK V3 CLOSED IF NODE B ABOVE 70
 LINK V3 OPEN AT TIME 2:33
 LINK V2 CLOSED AT TIME 3
 LINK P3 OPEN AT TIME 4
[RULES]
RULE first
IF TANK T FILLTIME < 2.5
OR SYSTEM TIME >= 2:33
AND PUMP U2 STATUS IS OPEN
THEN PUMP U1 STATUS IS CLOSED
AND VALVE V5 SETTING IS 0.00025
ELSE PUMP U1 SETTING IS 0.8
PRIORITY 2
RULE second
IF JUNCTION B PRESSURE > 30
THEN PIPE P3 STATUS IS OPEN
DISABLED
RULE third
IF SYSTEM CLOCKTIME < 6:30 PM
AND SYSTEM DEMAND > 4
AND TANK W DRAINTIME > 1
THEN VALVE V1 SETTING IS 20
[ENERGY]
 Global Efficiency 70
 Global Price 0.12345678
 Global Pattern day
 Pump U2 Price 0.3
 Pump U2 Pattern tide
 Pump U1 Efficiency useful
[TIMES]
 Duration 6:00
 Hydraulic Timestep 2:00
 Pattern Timestep 0:30
 Pattern Start 1:00
 Start ClockTime 3 AM
[OPTIONS]
 Units LPS
 Pressure KPA
 Headloss D-W
 Pattern none
 Specific Gravity 1.05
 Viscosity 1.2
 Demand Multiplier 1.23456
 Emitter Exponent 0.65432
 Backflow Allowed NO
 Demand Model PDA
 Minimum Pressure 1.23456
 Required Pressure 150
 Pressure Exponent 0.6
[COORDINATES]
 A 4.12345678 51.5
[END]
"""
