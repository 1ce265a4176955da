"""The environment variables and names by which a launcher asks for our plugins."""

CPU_SWITCH = "CPT_SGL_CPU"
SPLICE_SWITCH = "CPT_SGL_SPLICE"
SHARED_SWITCH = "CPT_SGL_SHARED"
RENDEZVOUS_FOLDER = "CPT_SGL_RENDEZVOUS"
LISTENER = "CPT_SGL_LISTENER"
CPU_BACKEND = "cpt_cpu"
SHARED_BACKEND = "cpt_shared"
